"""Read the limits that Linux's control groups put on this process, in a container or batch job."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SELF = Path("/proc/self")


def memory_limit() -> float:
    """Return the limit on this process's memory in bytes, or infinity."""
    limits = [math.inf]
    for folder in _groups("memory"):
        # Version 1 also tells of the limits of groups above those that a container can see.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
        own = (_read(folder / name) for name in ("memory.max", "memory.limit_in_bytes"))
        limits += [int(text) for text in (*own, *inherited) if text.isdigit()]
    return min(limits)


def core_limit() -> float:
    """Return the limit on this process's CPU time as a number of cores, or infinity."""
    limits = [math.inf]
    for folder in _groups("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        with suppress(ValueError, ZeroDivisionError):  # no limit is spelt "max", or -1
            quota, period = map(int, words)
            if quota > 0:
                limits.append(quota / period)
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it, in cgroups v1 and v2."""
    paths = {
        name: path
        for names, path in re.findall(r"^\d+:([^:\n]*):(.*)", _read(_SELF / "cgroup"), re.M)
        for name in names.split(",")
    }
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S* (\S+)$"
    for top, mount, unified, options in re.findall(mounts, _read(_SELF / "mountinfo"), re.M):
        if not unified and controller not in options.split(","):
            continue
        path, top = Path(paths.get("" if unified else controller, "/")), _unescaped(top)
        # A container mounts its own group as the top, whatever the host calls it.
        is_below = path.is_relative_to(top) and ".." not in path.parts
        below = path.relative_to(top) if is_below else Path()
        yield from (Path(_unescaped(mount), group) for group in (below, *below.parents))


def _unescaped(path: str) -> str:
    """Decode the octal escapes with which `mountinfo` writes spaces and the like."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
