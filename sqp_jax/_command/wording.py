"""The library's messages, with the command's flags in place of the names of Python's arguments."""

import re
from argparse import Namespace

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
