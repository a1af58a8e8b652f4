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
MORE = "give it more memory, or take a smaller problem"


def capacity() -> float:
    """The most bytes that the process may hold in all. It is infinite if that is not known."""
    return min((limit for limit, _ in _limits()), default=math.inf)


def available(touched: float = 1.0) -> float:
    """The bytes that the process may add to those that it holds.

    If it will write to only a share of them, the rest count against its address space alone.
    """
    held = {}
    for line in _read(_PROCESS / "status").splitlines():
        if line.startswith("Vm"):
            held[line.partition(":")[0]] = 1024 * int(line.split()[1])
    rooms = (
        max(limit - held.get(kind, 0), 0) / (touched if kind == "VmRSS" else 1)
        for limit, kind in _limits()
    )
    return min(rooms, default=math.inf)


def fits(needed: float, touched: float = 1.0) -> bool:
    return needed <= _NEGLIGIBLE or needed <= available(touched)


def require_memory(what: str, needed: float, remedy: str = "", touched: float = 1.0) -> None:
    """Refuse work that would run out of memory.

    `needed` should err on the low side, so that nothing is refused which would have succeeded.
    """
    if not fits(needed, touched):
        raise ValueError(
            f"{what} needs at least {gigabytes(needed)} of memory, but this process has only "
            f"{gigabytes(available())} left; {remedy or MORE}"
        )


def gigabytes(count: float) -> str:
    return f"{count / 1e9:.{0 if count >= 1e10 else 2}f} GB"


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
