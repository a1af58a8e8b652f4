"""The one place where bytes become text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    """A file's contents, refused unread if there are over `most` bytes."""
    with Path(path).open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        small = os.fstat(file.fileno()).st_size <= most
        chunks, total = [], 0
        while small and (chunk := file.read(2**24)):
            chunks.append(chunk)
            small = (total := total + len(chunk)) <= most
    if not small:
        raise ValueError(f"{path}: the file is over the limit of {most // 2**20} MiB")
    return b"".join(chunks)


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
            text = re.sub(r"\r\r\n|\r\n?", "\n", text).lstrip("\ufeff").removesuffix("\x1a")
            return unicodedata.normalize("NFC", text)
    raise ValueError(f"{name}: this is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}")
