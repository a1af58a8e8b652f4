"""The `sqp-jax` command's arguments and errors. This module loads neither JAX nor NumPy."""

import argparse
import errno
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

from sqp_jax import __version__
from sqp_jax._command import codes
from sqp_jax._command.interrupts import exiting_on_interrupt

# The module of each command, which is loaded only when it is run.
_MODULES = {"traffic": "traffic", "demo": "demo"} | dict.fromkeys(
    ("repair", "check", "nearest"), "matrices"
)

_EXAMPLES = {
    "repair": """sqp-jax repair broken.xlsx --output valid.xlsx --plot repair.png
  sqp-jax repair risk.csv --covariance --fixed keep.csv --output valid.csv
  sqp-jax repair - --output - < broken.csv > valid.csv""",
    "check": "sqp-jax check valid.csv",
    "nearest": "sqp-jax nearest Q.npy --ceiling M.npy --lower -0.1 --upper U.csv --output X.npy",
    "traffic": "sqp-jax traffic city_net.tntp city_trips.tntp --output flows.csv",
    "demo": "sqp-jax demo",
}


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    examples = "\n  ".join(_EXAMPLES.values())
    parser = argparse.ArgumentParser(
        prog="sqp-jax",
        description="Repair correlation and covariance matrices, and find traffic equilibria.",
        epilog=f"examples:\n  {examples}\n\n{codes.MEANINGS}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"sqp-jax {__version__}")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        epilog = f"examples:\n  {_EXAMPLES[name]}\n\n{codes.MEANINGS}"
        made = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog, **style)
        made.add_argument(
            "--json",
            action="store_true",
            default=argparse.SUPPRESS,
            help="print the report as JSON",
        )
        return made

    repair = command(
        "repair", "make a correlation or covariance matrix valid, with the least change"
    )
    check = command("check", "say whether a matrix is a valid correlation or covariance matrix")
    nearest = command(
        "nearest", "find the nearest matrix between semidefinite and entrywise bounds"
    )
    traffic = command("traffic", "find the user equilibrium of a road network")
    command("demo", "solve the paper's problem in three ways, and check the answers")

    for made in (repair, check, nearest):
        _add_input(made)
    for made in (repair, check):
        made.add_argument("--covariance", action="store_true", help="the diagonal holds variances")
        made.add_argument(
            "--min-eigenvalue",
            type=float,
            metavar="E",
            help="a floor for the correlations' eigenvalues",
        )
    repair.add_argument(
        "--reset-diagonal", action="store_true", help="set a diagonal that is far from 1 to 1"
    )
    repair.add_argument(
        "--fixed", metavar="FILE", help="a table with 1 at the entries to keep, or a list of pairs"
    )
    repair.add_argument(
        "--equal",
        action="append",
        metavar="PAIRS",
        help="entries to make equal, as in oil,gas=gold,corn; may be repeated",
    )
    repair.add_argument(
        "--decimals", type=int, metavar="D", help="round to D decimals, and stay valid"
    )
    repair.add_argument(
        "--symmetrise", action="store_true", help="average mirror entries that differ"
    )
    repair.add_argument(
        "--move-variances",
        action="store_true",
        help="find the nearest covariance matrix, whose variances may differ",
    )
    repair.add_argument(
        "--plot", metavar="FILE", help="a picture of the repair: .png, .pdf or .svg"
    )
    for made in (repair, nearest):
        for side in ("lower", "upper"):
            made.add_argument(
                f"--{side}", metavar="NUMBER|FILE", help=f"{side} bounds on the entries"
            )
        made.add_argument(
            "--weights",
            metavar="FILE",
            help="a table of weights, or a 'label, weight' row a variable",
        )
    nearest.add_argument(
        "--floor", default="0", metavar="NUMBER|FILE", help="the semidefinite lower bound (0)"
    )
    nearest.add_argument("--ceiling", metavar="NUMBER|FILE", help="the semidefinite upper bound")
    traffic.add_argument("net", metavar="NET", help="the network, in TNTP format")
    traffic.add_argument("trips", metavar="TRIPS", help="the trips, in TNTP format")
    traffic.add_argument(
        "--limits", metavar="NUMBER|FILE", help="hard limits on flows; a file has one row a link"
    )
    for name in ("toll", "distance"):
        traffic.add_argument(
            f"--{name}-factor",
            type=float,
            metavar="F",
            help=f"the cost of a unit of {name}, in time",
        )
    traffic.add_argument(
        "--plot", metavar="FILE", help="a picture of the gap's history: .png, .pdf or .svg"
    )
    traffic.add_argument(
        "--nodes",
        metavar="FILE",
        help="the nodes' places, in TNTP format, to add a map to the picture",
    )
    for made in (repair, nearest, traffic):
        what = (
            "a .csv of link flows"
            if made is traffic
            else "the result, in the format of its extension"
        )
        made.add_argument(
            "-o", "--output", required=made is not traffic, help=f"{what}; - is standard output"
        )
        made.add_argument("--force", action="store_true", help="replace files that exist")
        made.add_argument("--tol", type=float, help="the relative residual at which to stop")
        made.add_argument(
            "--max-iterations", type=int, metavar="N", help="the most iterations to run"
        )
    return parser


def _add_input(parser: argparse.ArgumentParser) -> None:
    formats = "text, .xlsx, .xlsm, .parquet, .npy, .npz or .mat, perhaps .gz; - is standard input"
    parser.add_argument("input", metavar="INPUT", help=formats)
    group = parser.add_argument_group("how to read INPUT, where it cannot be detected")
    group.add_argument("--labels", choices=("both", "rows", "columns", "none"))
    group.add_argument("--delimiter", choices=("comma", "semicolon", "tab", "space"))
    group.add_argument("--decimal", choices=("point", "comma"))
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument(
        "--sheet", metavar="NAME", help="the worksheet, or the array in an .npz or .mat file"
    )
    group.add_argument("--range", metavar="CELLS", help="the table's cells, such as A2:E6")
    group.add_argument("--dash", choices=("zero", "unknown"), help="what a lone dash means")
    group.add_argument(
        "--diagonal",
        choices=("present", "absent"),
        help="whether a triangle with no labels has one",
    )


def _with_values_attached(argv: Sequence[str]) -> list[str]:
    """argparse takes a number such as -1e-1 or -inf for an option, unless = joins it on."""
    joined: list[str] = []
    for word in argv:
        if (
            joined
            and re.fullmatch(r"--[\w-]+", joined[-1])
            and re.fullmatch(r"-(inf(inity)?|[\d.]+(e[-+]?\d+)?)", word, re.IGNORECASE)
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(_with_values_attached(sys.argv[1:] if argv is None else argv))
    try:
        with exiting_on_interrupt():
            module = importlib.import_module(f"sqp_jax._command.{_MODULES[arguments.command]}")
            return int(getattr(module, arguments.command)(arguments))
    except KeyboardInterrupt:
        return codes.INTERRUPTED
    except OSError as error:
        if error.filename in (None, "standard output") and error.errno in (
            errno.EPIPE,
            errno.ENOSPC,
        ):
            # Python would complain again when it closes standard output.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has gone
            return codes.BAD_INPUT
        message = f"{error.filename or 'standard output'}: {error.strerror}"
    except MemoryError:
        message = "there is not enough memory for this problem"
    except (ValueError, ImportError) as error:
        message = str(error)
    print("sqp-jax: " + " ".join(message.splitlines()), file=sys.stderr)
    return codes.BAD_INPUT
