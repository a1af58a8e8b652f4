"""The kinds of repair other than the nearest matrix, and the options that each cannot take."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple


class NeedsWholeTable(ValueError):
    """Options with which a table cannot be repaired block by block. No work has been done yet."""


class Structure(NamedTuple):
    """What the user asks of the result's structure."""

    shrink: bool = False
    max_condition: Any = None
    rank: Any = None
    factors: Any = None
    sparse: bool = False
    # What to shrink towards, as the user gave it, if that is not the identity.
    target: Any = None

    @property
    def shrinks(self) -> bool:
        return self.shrink or self.target is not None or self.max_condition is not None

    @property
    def has_loadings(self) -> bool:
        return self.rank is not None or self.factors is not None


_SHRINKING, _LOADINGS = ("target", "shrink", "max_condition"), ("rank", "factors")
_ENTRY_RULES = ("lower", "upper", "equal")
# Two sets of options, and why none of the first can go with any of the second.
_CLASHES = (
    (("rank",), ("factors",), "they are two different models, so choose one"),
    (_LOADINGS, _SHRINKING, "shrinking and fitting loadings are two different repairs"),
    (_LOADINGS, ("fixed", *_ENTRY_RULES), "a fit of loadings can weigh entries, but not hold them"),
    (_LOADINGS, ("decimals",), "a rounded matrix would no longer be the product of its loadings"),
    (_LOADINGS, ("sparse",), "loadings join all the variables, so the result is dense"),
    (("rank",), ("min_eigenvalue",), "a matrix of limited rank has eigenvalues of 0"),
    (_SHRINKING, ("weights", *_ENTRY_RULES), "shrinking moves all free entries by one share"),
    ((*_SHRINKING, *_LOADINGS), ("move_variances",), "that repair keeps the variances"),
)


def refuse_clashes(options: Mapping[str, Any], spell: Callable[[str], str]) -> None:
    """Refuse options that cannot go together. `spell` gives an option's name in a message."""
    given = {name for name, value in options.items() if is_given(name, value)}
    for left, right, reason in _CLASHES:
        if (one := _first(left, given)) and (other := _first(right, given)):
            kind = NeedsWholeTable if other == "sparse" else ValueError
            raise kind(f"{spell(one)} cannot go with {spell(other)}: {reason}")


def is_given(name: str, value: Any) -> bool:
    if name in ("shrink", "sparse", "move_variances"):
        return bool(value)
    if isinstance(value, list | tuple | set | dict) and name != "target":
        return len(value) > 0
    return value is not None and not (name == "min_eigenvalue" and value == 0)


def _first(names: Collection[str], given: Collection[str]) -> str | None:
    return next((name for name in names if name in given), None)
