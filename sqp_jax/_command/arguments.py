"""The `sqp-jax` command's arguments. This module loads neither JAX nor NumPy."""

import argparse
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from sqp_jax import __version__
from sqp_jax._tables.dialect import CHOICES

# The command's exit codes.

OK, NOT_VALID, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 0, 1, 2, 3, 130

MEANINGS = """exit codes:
  0    success
  1    check found the matrix not valid
  2    bad arguments, or a file that cannot be read or written
  3    no answer: the constraints conflict, or the solver did not finish
  130  interrupted; no file is written"""


# The parser.

_PURPOSES = {
    "repair": "make a correlation or covariance matrix valid, with the least change",
    "check": "say whether a matrix is a valid correlation or covariance matrix",
    "nearest": "find the nearest matrix between semidefinite and entrywise bounds",
    "traffic": "find the user equilibrium of a road network",
    "sdp": "solve a semidefinite programme in SDPA's sparse format",
    "demo": "solve the paper's problem in three ways, and check the answers",
}
_EXAMPLES = {
    "repair": """sqp-jax repair broken.xlsx --output valid.xlsx --plot repair.png
  sqp-jax repair risk.csv --covariance --fixed keep.csv --output valid.csv
  sqp-jax repair risk.csv --factors 3 --output model.csv --loadings loadings.csv
  sqp-jax repair kinship.csv --absent zero --output valid.mtx
  sqp-jax repair - --output - < broken.csv > valid.csv""",
    "check": "sqp-jax check valid.csv",
    "nearest": "sqp-jax nearest Q.npy --ceiling M.npy --lower -0.1 --upper U.csv --output X.npy",
    "traffic": "sqp-jax traffic city_net.tntp city_trips.tntp --output flows.csv",
    "sdp": "sqp-jax sdp control1.dat-s --output control1.sol",
    "demo": "sqp-jax demo",
}
_JSON = "print the report as JSON"
_PICTURES = ".png, .pdf or .svg"
_OPTION = re.compile(r"--[\w-]+")
_NEGATIVE = re.compile(r"-(inf(inity)?|[\d.,]+(e[-+]?\d+)?%?)", re.IGNORECASE)


class UsageError(Exception):
    """Arguments that `parser` refuses. It is raised in place of exiting, to be reported as JSON."""

    def __init__(self, parser: ArgumentParser, message: str) -> None:
        super().__init__(message)
        self.parser = parser


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(self, message)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments.

    argparse takes a number such as -1e-1 or -inf for an option, so it is first joined to its flag
    by "=".
    """
    joined: list[str] = []
    for word in argv:
        if joined and _OPTION.fullmatch(joined[-1]) and _NEGATIVE.fullmatch(word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser().parse_args(joined)


def result_takes_stdout(arguments: argparse.Namespace) -> bool:
    """Whether a result is written to standard output, so that the report must not be."""
    return "-" in (getattr(arguments, name, None) for name in ("output", "loadings", "zone_times"))


def parser() -> ArgumentParser:
    def closing(*examples: str) -> dict[str, Any]:
        epilog = "\n  ".join(["examples:", *examples]) + f"\n\n{MEANINGS}"
        return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}

    purpose = "Repair correlation and covariance matrices, and find traffic equilibria."
    top = _Parser(prog="sqp-jax", description=purpose, **closing(*_EXAMPLES.values()))
    top.add_argument("--version", action="version", version=f"sqp-jax {__version__}")
    top.add_argument("--json", action="store_true", help=_JSON)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    groups = {
        "repair": (
            _add_input,
            _add_validity,
            _add_repair,
            _add_structure,
            _add_entries,
            _add_matrix_output,
        ),
        "check": (_add_input, _add_validity),
        "nearest": (_add_input, _add_entries, _add_cones, _add_matrix_output),
        "traffic": (_add_traffic,),
        "sdp": (_add_sdp,),
        "demo": (),
    }
    for name, text in _PURPOSES.items():
        command = commands.add_parser(name, help=text, description=text, **closing(_EXAMPLES[name]))
        command.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help=_JSON)
        for add_group in groups[name]:
            add_group(command)
    return top


def _add_input(command: ArgumentParser) -> None:
    formats = "text, .xlsx, .parquet, .npy, .npz, .mat or .mtx, perhaps .gz; - is standard input"
    command.add_argument("input", metavar="INPUT", help=formats)
    own = (
        "Any file may have options of its own, as in book.xlsx:fixed:A2:E6 or b.csv:decimal=comma."
    )
    add = command.add_argument_group(
        "how to read INPUT, where it cannot be detected", own
    ).add_argument
    add("--labels", choices=CHOICES["labels"])
    add("--delimiter", choices=CHOICES["delimiter"])
    add("--sheet", metavar="NAME", help="the worksheet, or the array in an .npz or .mat file")
    add("--range", metavar="CELLS", help="the table's cells, such as A2:E6")
    triangle = "whether a triangle with no labels has one"
    add("--diagonal", choices=CHOICES["diagonal"], help=triangle)
    absent = "what a pair is that a list leaves out; with zero, the list is a sparse table"
    add("--absent", choices=CHOICES["absent"], help=absent)
    _add_habits(
        command.add_argument_group("how to read INPUT, and any other file that is in doubt")
    )


def _add_habits(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--decimal", choices=CHOICES["decimal"])
    add("--encoding", help="such as cp1250")
    add("--dash", choices=CHOICES["dash"], help="what a lone dash means")
    add("--column", metavar="NAME", help="a list's column of values, by heading, letter or number")


def _add_validity(command: ArgumentParser) -> None:
    add, floor = command.add_argument, "a floor for the correlations' eigenvalues"
    add("--covariance", action="store_true", help="the diagonal holds variances")
    add("--min-eigenvalue", type=float, metavar="E", help=floor)


def _add_repair(command: ArgumentParser) -> None:
    add = command.add_argument
    equal = "entries to make equal, as in oil,gas=gold,corn; may be repeated"
    variances = "find the nearest covariance matrix, whose variances may differ"
    add("--reset-diagonal", action="store_true", help="set a diagonal that is far from 1 to 1")
    add("--fixed", metavar="FILE", help="a table with 1 at the entries to keep, or a list of pairs")
    add("--equal", action="append", metavar="PAIRS", help=equal)
    add("--decimals", type=int, metavar="D", help="round to D decimals, and stay valid")
    add("--symmetrise", action="store_true", help="average mirror entries that differ")
    add("--move-variances", action="store_true", help=variances)
    sparse = "repair block by block, as for a sparse INPUT, and write text as a list of nonzeros"
    add("--sparse", action="store_true", help=sparse)
    add("--plot", metavar="FILE", help=f"a picture of the repair: {_PICTURES}")


def _add_structure(command: ArgumentParser) -> None:
    add = command.add_argument_group("in place of the nearest matrix").add_argument
    shrink = "move all entries but the fixed ones towards 0, by the least share that is enough"
    add("--shrink", action="store_true", help=shrink)
    add("--target", metavar="FILE", help="shrink towards this valid matrix, and not towards 0")
    add("--max-condition", type=float, metavar="K", help="shrink to a condition number of K")
    add("--rank", type=int, metavar="R", help="fit a matrix of rank R")
    add("--factors", type=int, metavar="K", help="fit a model with K factors")
    add("--loadings", metavar="FILE", help="write the loadings of --rank or --factors there")


def _add_entries(command: ArgumentParser) -> None:
    add = command.add_argument
    for side in ("lower", "upper"):
        add(f"--{side}", metavar="NUMBER|FILE", help=f"{side} bounds on the entries")
    add("--weights", metavar="FILE", help="a table of weights, or a 'label, weight' row a variable")


def _add_cones(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--floor", default="0", metavar="NUMBER|FILE", help="the semidefinite lower bound (0)")
    add("--ceiling", metavar="NUMBER|FILE", help="the semidefinite upper bound")


def _add_traffic(command: ArgumentParser) -> None:
    add, nodes = (
        command.add_argument,
        "the nodes' places, in TNTP format, to add a map to the picture",
    )
    add("net", metavar="NET", help="the network, in TNTP format")
    add("trips", metavar="TRIPS", help="the trips, in TNTP format")
    add("--limits", metavar="NUMBER|FILE", help="hard limits on flows, by link or by from,to")
    _add_habits(command.add_argument_group("how to read the limits, where it cannot be detected"))
    for name in ("toll", "distance"):
        cost = f"the cost of a unit of {name}, in time"
        add(f"--{name}-factor", type=float, metavar="F", help=cost)
    add("--plot", metavar="FILE", help=f"a picture of the gap's history: {_PICTURES}")
    add("--nodes", metavar="FILE", help=nodes)
    add("--zone-times", metavar="FILE", help="write the least cost from each zone to each there")
    _add_output(command, "a .csv of link flows", required=False)


def _add_sdp(command: ArgumentParser) -> None:
    command.add_argument("input", metavar="INPUT", help="a .dat-s file, perhaps gzipped")
    formats = "x as .csv, or with the dual matrix as .npz or as CSDP's .sol"
    _add_output(command, formats, required=False)


def _add_matrix_output(command: ArgumentParser) -> None:
    _add_output(command, "the result, in the format of its extension", required=True)


def _add_output(command: ArgumentParser, what: str, required: bool) -> None:
    add = command.add_argument
    add("-o", "--output", required=required, help=f"{what}; - is standard output")
    add("--force", action="store_true", help="replace files that exist")
    add("--tol", type=float, help="the relative residual at which to stop")
    add("--max-iterations", type=int, metavar="N", help="the most iterations to run")


# The library's messages, with the command's flags in place of the names of Python's arguments.

# These are Python's names wherever they stand.
_NAMES = {
    "symmetrise=True": "symmetrise",
    "keep_variances=False": "move_variances",
    "shrink=True": "shrink",
    "sparse=True": "sparse",
} | {
    name: name
    for name in (
        "min_eigenvalue",
        "max_iterations",
        "max_condition",
        "toll_factor",
        "distance_factor",
    )
}
# These are ordinary words too, and name an argument only as the subject or object of a rule.
_WORDS = "tol|decimals|rank|factors|lower|upper|floor|ceiling|weights|fixed|equal|limits"
_NAME = re.compile(
    # Labels are quoted, and a file's name runs on into a path or an extension.
    r"""(?<!\w)'[^']*'|"[^"]*"|(?<![\w./\\-])(?:"""
    rf"({'|'.join(_NAMES)})(?![\w/-]|\.\w)"
    rf"|(?:^|(?<=Note: ))({_WORDS})(?=:? )"
    rf"|(?:(?<=above )|(?<=below )|(?<=exceed )|(?<=exceeds ))({_WORDS})(?=[:,;]|$| at ))",
    re.MULTILINE,
)


def with_flags(message: str, arguments: Namespace) -> str:
    def spell(match: re.Match[str]) -> str:
        if not (name := match[1] or match[2] or match[3]):
            return match[0]
        key = _NAMES.get(name, name)
        flag = "--" + key.replace("_", "-")
        # `check` finds faults that only `repair` has the flags to mend.
        return flag if hasattr(arguments, key) else f"repair {flag}" if match[1] else name

    return _NAME.sub(spell, message)
