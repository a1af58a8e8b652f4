"""How much of the host's memory this process may use. This module does not load JAX."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# A need below this many bytes is not checked, so that a small solve reads no files.
_NEGLIGIBLE = 2**26


def capacity() -> float:
    """The most bytes that the process may hold in all. It is infinite if that is not known."""
    return min((limit for limit, _ in _limits()), default=math.inf)


def available() -> float:
    """The bytes that the process may add to those that it holds."""
    held = {}
    for line in _read(_PROCESS / "status").splitlines():
        if line.startswith("Vm"):
            held[line.partition(":")[0]] = 1024 * int(line.split()[1])
    return min((max(limit - held.get(kind, 0), 0) for limit, kind in _limits()), default=math.inf)


def require_memory(what: str, needed: float, remedy: str = "") -> None:
    """Refuse work that would run out of memory.

    `needed` should err on the low side, so that nothing is refused which would have succeeded.
    """
    if needed > _NEGLIGIBLE and needed > (left := available()):
        remedy = remedy or "give it more memory, or take a smaller problem"
        raise ValueError(
            f"{what} needs at least {needed / 1e9:.3g} GB of memory, but this process has only "
            f"{left / 1e9:.3g} GB left; {remedy}"
        )


def _limits() -> Iterator[tuple[int, str]]:
    """Each limit in bytes, with Linux's name for the size that counts against it."""
    if sys.platform == "win32":
        return
    import resource

    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "VmRSS"
    for which, kind in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
            yield limit, kind
    # A container or a batch job is limited by its control group, and by each group above that.
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if controller in ("", "memory"):  # in version 2, and in version 1
            name, own = "memory.limit_in_bytes" if controller else "memory.max", Path(group[1:])
            for folder in (own, *own.parents):
                if (text := _read(_CONTROL_GROUPS / controller / folder / name)).isdigit():
                    yield int(text), "VmRSS"


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").strip()
    return ""
