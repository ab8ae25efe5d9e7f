"""Refuse work that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from app.support.errors import InputError

#: By the type of a cgroup file system, v2 and v1: the file of a group's limit, that of its use, and
#: the prefix of the lines in memory.stat that count the groups below it too.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_bytes() -> int:
    """The memory that this process can still take, within a job's, container's or shell's limit."""
    import resource

    import psutil

    limits = [psutil.virtual_memory().available, *room_in_cgroups(Path("/proc/self"))]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - psutil.Process().memory_info().vms)
    return max(0, min(limits))


def room_in_cgroups(process: Path) -> list[int]:
    """The bytes left under each limit on a process's cgroup and on those above it.

    Slurm limits the job and the step, and puts a task in a group below them. All the ranks of a
    node share that limit. Cached files do not count as used, since the kernel drops them first.
    """
    rooms = []
    with suppress(OSError):  # A system without cgroups.
        for group, kind in _cgroups(process):
            limit, usage, prefix = _CGROUP_FILES[kind]
            with suppress(OSError, ValueError):  # The group has no limit, or it reads "max".
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                files = (f"{prefix}active_file", f"{prefix}inactive_file")
                rooms.append(room + sum(int(counts.get(name, 0)) for name in files))
    return rooms


def _cgroups(process: Path) -> Iterator[tuple[Path, str]]:
    """The folder of each memory cgroup that holds a process, and the type of its file system."""
    paths = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split()
        if kind in paths and (kind == "cgroup2" or "memory" in options.split(",")):
            root, folder = mount.split()[3:5]  # A container mounts only its own part of the tree.
            for group in (paths[kind], *paths[kind].parents):
                if group.is_relative_to(root):
                    yield folder / group.relative_to(root), kind


def require_memory(size: float, *, what: str, remedy: str, key: str | None = None) -> None:
    """Raise an `InputError` unless `size` bytes are free for `what`."""
    free = available_bytes()
    if size > free:
        raise InputError(
            f"{what} would need about {size / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"are free. {remedy}",
            key,
        )
