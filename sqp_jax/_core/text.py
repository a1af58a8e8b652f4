"""The one place where bytes become text, for tables and for networks. It does not load JAX."""

import codecs
import contextlib
import gzip
import os
import unicodedata
import zlib
from typing import IO, Any, NamedTuple, Protocol

from sqp_jax._jax import memory

_GZIP, _PIECE = b"\x1f\x8b", 2**20
# A format is known by this many of its first bytes.
_START = 4096
# Text is held at least this many times over while it is decoded and split.
_COPIES = 3
# After this many unpacked bytes, the rate so far is used to predict the size of a gzip file.
_TRIAL = 2**26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Watch(Protocol):
    """Sees a file as it arrives, and may refuse it by raising an error."""

    def add(self, piece: bytes) -> None: ...

    def look_at_end(self, piece: bytes) -> None: ...


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun, for a report."""
    return f"{number} {one if number == 1 else many or one + 's'}"


def _peek(file: Any) -> bytes:
    if hasattr(file, "peek"):
        return bytes(file.peek(_PIECE))
    start = file.read(_PIECE)
    file.seek(-len(start), os.SEEK_CUR)
    return bytes(start)


def is_packed(file: IO[bytes]) -> bool:
    return _peek(file).startswith(_GZIP)


def first_bytes(file: IO[bytes]) -> bytes:
    """The start of a file's unpacked contents, which is left there to be read."""
    if not is_packed(file):
        return _peek(file)[:_START]
    with contextlib.suppress(zlib.error):  # the damage is named when the file is read
        return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(_peek(file), _START)
    return b""


def read_bytes(raw: IO[bytes], most: int, name: object, watch: Watch | None = None) -> bytes:
    """A file's contents, unpacked if it is gzipped, and refused if they pass `most` bytes.

    `watch` sees each piece as it arrives, and may refuse the file sooner.
    """
    reason = f"{name}: the file is over the limit of {most // 2**20} MiB"
    if (room := memory.available() / _COPIES) < most:
        most = int(room)
        reason = (
            f"{name}: the file holds more than the {memory.gigabytes(most)} that this process "
            "has the memory to read; give it more, or save the table in a format such as .npy"
        )
    # A pipe has no size and no end.
    size, end = _last_piece(raw) if raw.seekable() else (0, b"")
    packed, pieces, total = is_packed(raw), list[bytes](), 0
    file: Any = gzip.open(raw) if packed else raw  # noqa: SIM115
    try:
        while piece := file.read(_PIECE):
            total += len(piece)
            if watch:
                watch.add(piece)
                if not pieces and not packed:
                    watch.look_at_end(end)
            predicts = packed and size and total >= _TRIAL
            if max(size, total) > most or (
                predicts and _will_pass(most, total, raw.tell() / size, end)
            ):
                raise ValueError(reason)
            pieces.append(piece)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{name}: the compressed file is damaged: {error}") from None
    return b"".join(pieces)


def _last_piece(file: IO[bytes]) -> tuple[int, bytes]:
    """The file's size, and its end."""
    here, size = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(max(size - _PIECE, here))
    piece = file.read(_PIECE)
    file.seek(here)
    return size, piece


def _will_pass(most: int, unpacked: int, share: float, end: bytes) -> bool:
    """Whether a gzip file is too large, if this `share` of it has given `unpacked` bytes.

    The rate alone could mislead, as the start of a file may pack better than the rest. But the last
    four bytes state the size modulo 2**32, and must agree with it, or have been passed already.
    """
    predicted, stated = unpacked / share, int.from_bytes(end[-4:], "little")
    agrees = (predicted - stated + _TRIAL) % 2**32 < 2 * _TRIAL and predicted > stated + _TRIAL
    return predicted > most and (stated > most or agrees or unpacked > stated)


class Decoded(NamedTuple):
    text: str
    # A sentence for the report, if the encoding had to be guessed.
    notes: tuple[str, ...]


def decode(data: bytes, name: str, said: str | None, is_hint: bool, advice: str = "") -> Decoded:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or else Windows-1252.

    `said` is an encoding that the user gave. If it `is_hint`, it is tried only after those that can
    be recognised. `advice` says how to give one.
    """
    for codec in _encodings(data, name, said, is_hint):
        try:
            text = data.decode(codec)
        except UnicodeError:
            continue
        if "\0" in text:
            continue
        # Old Windows programs end a file with Ctrl-Z.
        text = text.lstrip("\ufeff").removesuffix("\x1a")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        guessed = codec == "cp1252" != said
        note = (
            "assumed the encoding Windows-1252 (cp1252), as it is not UTF-8; "
            f"if the labels look wrong, name another, as with {advice}"
        )
        text = text if text.isascii() else unicodedata.normalize("NFC", text)
        return Decoded(text, (note,) * guessed)
    tried = said or "UTF-8, UTF-16 or Windows-1252"
    remedy = "" if b"\0" in data else f"; name its encoding, as with {advice}"
    raise ValueError(f"{name}: this is not text in {tried}{remedy}")


def _encodings(data: bytes, name: str, said: str | None, is_hint: bool) -> list[str]:
    """The encodings to try, in turn."""
    sample = data[:4096]
    try:
        extends_ascii = said is not None and b"ab".decode(said, "replace") == "ab"
    except LookupError:
        raise ValueError(f"{name}: there is no encoding called {said!r}") from None
    if said and not is_hint:
        return [said]
    if marked := [codec for mark, codec in _MARKS if data.startswith(mark)]:
        return marked[:1]
    if sample.count(0) > len(sample) // 8:
        return ["utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"]
    return ["utf-8", *[str(said)] * extends_ascii, "cp1252"]
