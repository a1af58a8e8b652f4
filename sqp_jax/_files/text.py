"""The one place where bytes become text."""

import codecs
import contextlib
import gzip
import os
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

_GZIP, _PIECE = b"\x1f\x8b", 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(
    source: str | os.PathLike[str] | IO[bytes],
    most: int,
    watch: Callable[[bytes], None] = lambda _: None,
    name: object = None,
) -> bytes:
    """A file's contents, unpacked if it is gzipped, and refused once they pass `most` bytes.

    `watch` sees each piece as it arrives, and may refuse the file sooner.
    """
    name = name or source
    too_large = ValueError(f"{name}: the file is over the limit of {most // 2**20} MiB")
    with contextlib.ExitStack() as stack:
        file: Any = source
        if isinstance(source, str | os.PathLike):
            file = stack.enter_context(Path(source).open("rb"))
            if os.fstat(file.fileno()).st_size > most:
                raise too_large
        if hasattr(file, "peek") and file.peek(2)[:2] == _GZIP:
            file = stack.enter_context(gzip.open(file))
        # A pipe has no size, and a packed file's is not to be trusted.
        pieces, total = [], 0
        try:
            while piece := file.read(_PIECE):
                if (total := total + len(piece)) > most:
                    raise too_large
                watch(piece)
                pieces.append(piece)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{name}: the compressed file is damaged: {error}") from None
    return b"".join(pieces)


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    marked = [codec for mark, codec in _MARKS if data.startswith(mark)]
    sample = data[:4096]
    if not marked and sample.count(0) > len(sample) // 8:
        marked = ["utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"]
    for codec in [encoding] if encoding else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(codec)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"{name}: there is no encoding called {codec!r}") from None
        if "\0" not in text:
            # Old Windows programs end a file with Ctrl-Z.
            text = text.lstrip("\ufeff").removesuffix("\x1a")
            if "\r" in text:
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return text if text.isascii() else unicodedata.normalize("NFC", text)
    raise ValueError(f"{name}: this is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}")
