"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

from app.support.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The memory that this process can still take, within a container's or a shell's limit."""
    import resource

    import psutil

    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - used.vms)
    for name in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):  # No such cgroup, or its limit reads "max".
            continue
    return max(0, min(limits))


def require_memory(size: float, *, what: str, remedy: str, key: str | None = None) -> None:
    """Raise an `InputError` unless `size` bytes are free for `what`."""
    free = available_bytes()
    if size > free:
        raise InputError(
            f"{what} would need about {size / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"are free. {remedy}",
            key,
        )
