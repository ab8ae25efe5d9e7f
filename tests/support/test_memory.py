"""The cgroup trees are laid out as Slurm and Docker make them."""

import pytest

from app.support.memory import room_in_cgroups

GB = 10**9
V1 = {
    "member": "5:cpu,cpuacct:/other\n4:memory:{}\n0::/\n",
    "mount": "cgroup cgroup rw,memory",
    "files": ("memory.limit_in_bytes", "memory.usage_in_bytes", "memory.stat"),
    "stat": "active_file 0\ntotal_active_file {0}\ntotal_inactive_file {0}\n",
    "unlimited": 2**63 - 4096,
}
V2 = {
    "member": "0::{}\n",
    "mount": "cgroup2 cgroup2 rw,nsdelegate",
    "files": ("memory.max", "memory.current", "memory.stat"),
    "stat": "anon 5\nactive_file {0}\ninactive_file {0}\n",
    "unlimited": "max",
}


def least_room(folder, version, member, groups, root="/"):
    """`groups` maps a folder under the mount to its limit, its use, and its cached files."""
    (folder / "cgroup").write_text(version["member"].format(member))
    (folder / "mountinfo").write_text(
        f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"36 23 0:33 {root} {folder}/tree rw shared:9 - {version['mount']}\n"
    )
    for name, (limit, used, cached) in groups.items():
        group = folder / "tree" / name
        group.mkdir(parents=True, exist_ok=True)
        texts = limit or version["unlimited"], used, version["stat"].format(cached // 2)
        for file, text in zip(version["files"], texts, strict=True):
            (group / file).write_text(str(text))
    return min(room_in_cgroups(folder))


@pytest.mark.parametrize("version", [V1, V2], ids=["v1", "v2"])
class TestLimits:
    def test_a_task_shares_its_steps_limit(self, tmp_path, version):
        groups = {
            "": (None, 50 * GB, 0),
            "slurm/job_7": (16 * GB, 5 * GB, 2 * GB),
            "slurm/job_7/step_0": (8 * GB, 5 * GB, 2 * GB),
            "slurm/job_7/step_0/task_1": (None, GB, 0),
            "slurm/job_8": (GB, 0, 0),
        }
        assert least_room(tmp_path, version, "/slurm/job_7/step_0/task_1", groups) == 5 * GB

    @pytest.mark.parametrize("root", ["/", "/docker/abc"])
    def test_a_container_sees_its_own_group_as_the_root(self, tmp_path, version, root):
        assert least_room(tmp_path, version, root, {"": (4 * GB, GB, 0)}, root) == 3 * GB


def test_a_system_without_cgroups_sets_no_limit(tmp_path):
    assert room_in_cgroups(tmp_path) == []
