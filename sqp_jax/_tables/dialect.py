"""What the user says about how to read a file, and how a message asks for more.

An option is given by a flag of the command, or after the file's name, as in `book.xlsx:fixed` or
`risk.csv:decimal=comma`. This module loads neither JAX nor NumPy.
"""

import os
import re
from dataclasses import dataclass, replace

CHOICES = {
    "labels": ("both", "rows", "columns", "none"),
    "delimiter": ("comma", "semicolon", "tab", "space"),
    "decimal": ("point", "comma"),
    "dash": ("zero", "unknown"),
    "absent": ("zero", "unknown"),
    "diagonal": ("present", "absent"),
}
OPTIONS = frozenset((*CHOICES, "encoding", "sheet", "range", "column"))
# These flags describe the user's habits, and not one file, so they reach every file of a command.
SHARED = frozenset(("decimal", "encoding", "dash", "column"))
CELL_RANGE = r"\$?([A-Za-z]{1,3})\$?([1-9]\d*):\$?([A-Za-z]{1,3})\$?([1-9]\d*)"
_CHARACTERS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "space": " "}
_HAS_SHEETS = re.compile(r".*\.(xlsx|xlsm|npz|mat)(\.gz(ip)?)?", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Dialect:
    """The options for one file. None leaves a matter to be detected.

    Attributes:
        role: what the file is for: "correlations", "covariances", any "matrix", or the name of a
            constraint, such as "fixed", "upper" or "limits".
        flags: the options that a flag can set for this file. A message asks for any other option
            after the file's name.
        hints: the options that may have been meant for another file. They only settle a doubt.
        copies: how many dense matrices of the table's size the work on it will hold at once. A file
            is refused as soon as it shows that they would not fit in memory.
    """

    delimiter: str | None = None
    decimal: str | None = None
    labels: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    range: str | None = None
    dash: str | None = None
    absent: str | None = None
    diagonal: str | None = None
    column: str | None = None
    role: str = "correlations"
    flags: frozenset[str] = OPTIONS
    hints: frozenset[str] = frozenset()
    copies: int = 3  # reading alone takes so many

    @property
    def is_for_a_matrix(self) -> bool:
        """Whether the file holds the matrix itself, and not a constraint on it."""
        return self.role in ("correlations", "covariances", "matrix")

    def with_options(self, options: dict[str, str | None]) -> "Dialect":
        """A copy with options as the user spells them, such as "comma" for a delimiter."""
        values = {
            name: _CHARACTERS[text] if text and name in ("delimiter", "decimal") else text
            for name, text in options.items()
        }
        return replace(self, **values)  # type: ignore[arg-type]

    def for_another_file(self, role: str) -> "Dialect":
        """The dialect of a file of constraints that goes with this one."""
        shared = {name: getattr(self, name) for name in SHARED & self.flags}
        return Dialect(role=role, flags=self.flags & SHARED, hints=SHARED, **shared)

    def advice(self, file: str, option: str, *values: str) -> str:
        """How to give `option` one of these values, in a way that reaches this file."""
        is_taken = option in self.hints and getattr(self, option) is not None
        if option in self.flags and not is_taken:
            return " or ".join(f"--{option} {value}".rstrip() for value in values or [""])
        prefix = f"{file}:" if option in ("sheet", "range") else f"{file}:{option}="
        return " or ".join(prefix + value for value in values or ["A2:E6"])


# A call from Python can give options only after a file's name.
NO_FLAGS = Dialect(flags=frozenset())


def split_name(name: str, dialect: Dialect) -> tuple[str, Dialect]:
    """The path in a name such as `book.xlsx:fixed:A2:E6`, and the dialect with what follows it."""
    paths = (name[:k] for k in range(len(name) - 1, 0, -1) if name[k] == ":")
    path = name if os.path.exists(name) else next(filter(os.path.isfile, paths), name)
    rest, given = name[len(path) :], dict[str, str | None]()

    def take_option(match: re.Match[str]) -> str:
        option, value = match.groups()
        if value not in CHOICES.get(option, [value]):
            raise ValueError(f"{name}: {option} must be one of {', '.join(CHOICES[option])}")
        given[option] = value
        return ""

    # Neither a sheet's name nor an option's value can hold a colon, but a range does.
    if match := re.search(rf"(?:[:!]|:range=)({CELL_RANGE})(?=$|:\w+=)", rest):
        given["range"], rest = match[1], rest[: match.start()] + rest[match.end() :]
    rest = re.sub(rf":({'|'.join(OPTIONS)})=([^:]*)", take_option, rest)
    if rest:
        given["sheet" if _HAS_SHEETS.fullmatch(path) else "column"] = rest[1:]
    own = frozenset(given)
    return path, replace(
        dialect.with_options(given), flags=dialect.flags - own, hints=dialect.hints - own
    )
