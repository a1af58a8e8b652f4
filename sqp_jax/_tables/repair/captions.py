"""Shortens labels for the axes of a picture, and finds fonts that have their characters."""

import functools
import itertools
import re
from collections.abc import Sequence

from sqp_jax._tables.extras import need

# A label with more characters would squeeze the picture.
_LONGEST = 16


def shortened(labels: Sequence[str]) -> tuple[list[str], str]:
    """Short labels that are still distinct, and a note of the words that all of them dropped."""
    labels = ["".join(c if c.isprintable() else " " for c in label) for label in labels]
    if max(map(len, labels)) <= _LONGEST:
        return labels, ""
    # Only whole words are dropped.
    start = re.sub(r"[^\W_]*$", "", _common_start(labels)) if len(labels) > 1 else ""
    rest = [label[len(start) :] for label in labels]
    end = re.sub(r"[^\W_]*$", "", _common_start([label[::-1] for label in rest]))[::-1]
    rest = [label[: len(label) - len(end)] for label in rest] if len(labels) > 1 else rest
    half = _LONGEST // 2
    short = [
        label if len(label) <= _LONGEST else f"{label[: half - 1]}…{label[-half:]}"
        for label in rest
    ]
    if len(set(short)) < len(short):
        short = [f"{k}. {label}" for k, label in enumerate(short, 1)]
    return short, f"Labels stand for “{start}…{end}”" if start or (end and len(labels) > 1) else ""


@functools.cache
def fonts_for(text: str) -> tuple[str, ...] | None:
    """Installed fonts that together have every character, the default first; None if none do."""
    manager = need("matplotlib.font_manager", "plot", "plotting")
    default = manager.get_font(manager.findfont(manager.FontProperties()))
    families, missing = (
        [default.family_name],
        {c for c in text if not default.get_char_index(ord(c))},
    )
    for entry in manager.fontManager.ttflist:
        if missing and "Last Resort" not in entry.name:
            try:
                font = manager.get_font(entry.fname)
            except (OSError, RuntimeError):
                continue
            if found := {c for c in missing if font.get_char_index(ord(c))}:
                families, missing = [*families, entry.name], missing - found
    return None if missing else tuple(families)


def _common_start(texts: list[str]) -> str:
    columns = zip(*texts, strict=False)
    return "".join(c[0] for c in itertools.takewhile(lambda c: len(set(c)) == 1, columns))
