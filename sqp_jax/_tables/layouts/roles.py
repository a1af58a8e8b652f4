"""Words in a file of constraints that say what it holds, which may not be what it was given for.

A lower bound must never be applied as an upper one. So a list's rows that are marked for another
role are left out, and any other such word makes the file be refused.
"""

import re
from collections.abc import Iterable

from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import TEXT
from sqp_jax._tables.formats.grid import Grid
from sqp_jax._tables.layouts.names import Variables

# What a file in each role holds.
HOLDS = {
    "lower": "lower bounds",
    "floor": "lower bounds",
    "upper": "upper bounds",
    "ceiling": "upper bounds",
    "limits": "upper bounds",
    "fixed": "fixed entries",
    "weights": "weights",
}
_NAMES = {
    "lower bounds": r"min|minimum|minima|lower|lb|lbound|floors?|least|untergrenze",
    "upper bounds": r"max|maximum|maxima|upper|ub|ubound|caps?|ceilings?|most|obergrenze",
    "fixed entries": r"fix|fixed|keep|frozen|equal|eq",
    "free entries": r"free|unfixed|not fixed|movable|adjustable|may (move|change)",
    "weights": r"weights?",
}
_SIGNS = {
    "lower bounds": "> >= => \u2265 ge geq gt",
    "upper bounds": "< <= =< \u2264 le leq lt",
    "fixed entries": "= ==",
}
# These could as well be a priority or a scenario, so they count only where a role is expected.
_WEAK_NAMES = {"lower bounds": "low|lo|l", "upper bounds": "high|hi|up|u"}
_FILLERS = re.compile(
    r"\b(at|is|the|of|on|for|bounds?|limits?|values?|corr?|correlations?|entries|pairs|allowed|\d+)\b"
)
_BOUNDS = ("lower bounds", "upper bounds")
_IN_A_SENTENCE = re.compile(
    r"(?i)\b(?:(?:lower|upper)(?=(?: and| or|/)? ?(?:lower|upper)? (?:bound|limit))|m(?:in|ax)imum)"
)
_HEADS_MARKS = re.compile(r"type|kind|side|bound|limit|direction|sense|constraint|^op|^$")


def _words(text: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).lower().strip()


def stated(text: str, weak: bool = False) -> str | None:
    """What a cell such as `min`, `>=` or `Upper bounds` says is held, if it says nothing else."""
    rest = " ".join(_FILLERS.sub("", _words(text)).split())
    signed = (kind for kind, signs in _SIGNS.items() if text.lower() in signs.split())
    names = [*_NAMES.items(), *(_WEAK_NAMES.items() if weak else ())]
    return next(signed, next((kind for kind, name in names if re.fullmatch(name, rest)), None))


def headed(heading: str, role: str) -> str | None:
    """What a list's column of values holds, by a heading such as `min` or `stressed_max`."""
    if role not in HOLDS:  # any list may be repaired or checked as a matrix
        return None
    kinds = [kind for kind in _BOUNDS if re.search(rf"\b({_NAMES[kind]})\b", _words(heading))]
    # A heading such as `max drawdown` may well say what the variables are weighed by.
    is_loose = HOLDS[role] in _BOUNDS and len(kinds) == 1
    return stated(heading, weak=role != "weights") or (kinds[0] if is_loose else None)


def contradicts(text: str, kind: str | None, role: str) -> bool:
    """Whether a `text` that states this `kind` is at odds with a file's role."""
    is_market_cap = role == "weights" and _words(text) in ("cap", "caps")
    return kind not in (None, HOLDS[role]) and not is_market_cap


def serves(kind: str | None, role: str) -> bool:
    """Whether a row of this kind belongs to a file in this role. An equation is both bounds."""
    return kind == HOLDS[role] or (kind == "fixed entries" and HOLDS[role] in _BOUNDS)


def of_marks(heading: str, marks: Iterable[str], role: str) -> dict[str, str | None] | None:
    """What each of a column's distinct cells states, if any states what the role cannot use."""
    weak = bool(_HEADS_MARKS.search(heading.lower())) and role != "weights"
    kinds = {mark: stated(mark, weak) for mark in marks}
    is_at_odds = any(
        contradicts(mark, kind, role) and not serves(kind, role) for mark, kind in kinds.items()
    )
    return kinds if is_at_odds else None


def refuse_other_role(grid: Grid, variables: Variables, is_list: bool) -> None:
    """Refuse a file whose title, corner or marks beside its table state another role.

    A list's heading, and the marks in its rows, are judged with the list.
    """
    role, chosen = grid.dialect.role, (grid.dialect.column or "").casefold()

    def is_ours(text: str) -> bool:
        is_named = text.casefold() == chosen or words.value_rank(text, role) is not None
        return is_named or headed(text, role) == HOLDS[role]

    for row in grid.rows:
        texts = {c: row.cell(c) for c in row.places(TEXT) if not variables.knows(row.cell(c))}
        if not texts or row.cell(0) == ">":  # R's prompt is no sign
            continue
        said: list[tuple[int, str]] = []
        if len(texts) < row.kinds.count(TEXT) or variables.knows(row.cell(min(texts) + 1)):
            # In a header only the corner counts, since a `Min` further on heads a margin.
            is_header = row.is_words or variables.knows(row.cell(row.extent - 1))
            said = (
                []
                if is_list
                else list(texts.items())[: (row.start in texts) if is_header else None]
            )
        elif row.numbers < 2:
            title = " ".join(texts.values())
            said = [(row.start, text) for text in (title, *_IN_A_SENTENCE.findall(title))]
        # A title may name both bounds, and so may the heading of a list.
        if any(map(is_ours, (*texts.values(), *(text for _, text in said)))):
            continue
        for column, text in said:
            if contradicts(text, kind := stated(text), role):
                grid.fail(
                    f"{grid.place(row.number, column)} says that it holds {kind}, but it was given "
                    f"for {HOLDS[role]}; if it has those, remove that text, or give their cells "
                    f"alone, as with {grid.advice('range')}"
                )
