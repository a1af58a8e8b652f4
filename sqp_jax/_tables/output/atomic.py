"""Writing files whole or not at all. This module loads neither JAX nor NumPy."""

import contextlib
import os
import secrets
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

# Files being written, which an interrupt must remove, and a lock held while they move into place.
DRAFTS: set[Path] = set()
COMMITTING = threading.Lock()


def write_whole(files: dict[str, bytes], force: bool) -> None:
    """Write each file beside its destination, and only then move them all into place."""
    drafts: dict[str, Path] = {}
    try:
        for path, data in files.items():
            with _naming(path):
                if path == "-":
                    sys.stdout.buffer.write(data)
                    sys.stdout.buffer.flush()
                    continue
                drafts[path] = Path(path).resolve().with_name(f".sqp-jax-{secrets.token_hex(8)}")
                DRAFTS.add(drafts[path])
                with drafts[path].open("xb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        with COMMITTING:
            for path, draft in drafts.items():
                with _naming(path):
                    _move(draft, Path(path).resolve(), force)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
            DRAFTS.discard(draft)


def _move(draft: Path, target: Path, force: bool) -> None:
    if not force:
        # Claiming the name fails if a file has appeared since it was checked.
        target.touch(exist_ok=False)
    elif target.exists():
        draft.chmod(target.stat().st_mode)
    draft.replace(target)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno, error.strerror, "standard output" if path == "-" else path
        ) from None
