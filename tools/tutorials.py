"""Run a tutorial from top to bottom, in an empty folder.

Run as `python tools/tutorials.py PAGE`. With `--update`, the output that follows each block of code
is rewritten, and the pictures that the tutorial saves replace those in `docs/figures`.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
# A block of code, and the block of its output if one follows.
_BLOCK = re.compile(r"(```(python|sh)\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)


def _run_command(code: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        code, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    # `check` exits with 1 if the matrix is not valid, which a tutorial may want to show.
    if done.returncode > code.startswith("sqp-jax check") or done.stderr:
        raise RuntimeError(f"{code}exited with {done.returncode}: {done.stderr}")
    return done.stdout


def run(text: str) -> str:
    """Run the page's blocks in order, and return the page with their present output."""
    names = {"__name__": "__tutorial__"}

    def with_output(match: re.Match) -> str:
        block, language, code = match.groups()
        if language == "sh":
            output = _run_command(code)
        else:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            output = printed.getvalue()
        return f"{block}\n```text\n{output}```\n" if output else block

    return _BLOCK.sub(with_output, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=lambda name: Path(name).resolve())
    parser.add_argument("--update", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = run(arguments.page.read_text())
        for name in re.findall(r"\]\(\.\./figures/(.+?)\)", text):
            if not Path(name).exists():
                sys.exit(f"{arguments.page.name} shows {name}, but does not make it")
            if arguments.update:
                shutil.copy(name, FIGURES)
    if arguments.update:
        arguments.page.write_text(text)


if __name__ == "__main__":
    main()
