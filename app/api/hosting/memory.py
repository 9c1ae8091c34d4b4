"""The memory limit of the container that this process runs in."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroup v2, and v1


def memory_limit(root: Path = Path("/")) -> int | None:
    """The lowest limit, in bytes, of this process's control group and those above it."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents) if controller in _LIMIT_FILES else ():
                with suppress(OSError, ValueError):  # A group with no limit has "max".
                    file = root / "sys/fs/cgroup" / controller / folder / _LIMIT_FILES[controller]
                    limits.append(int(file.read_text()))
    return min(limits, default=None)
