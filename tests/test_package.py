"""The public names, and the direction of imports."""

import ast
import contextlib
import dataclasses
import graphlib
import inspect
import io
import re
from pathlib import Path

import pytest

import sqp_jax as sj
from sqp_jax._command.cli import main

ROOT = Path(__file__).resolve().parents[1]
INTERFACE = ROOT / "tests" / "interface.txt"
# Each folder, and those that it may import. It may import whatever they may, too.
LAYERS = {
    "_jax": [],
    "_linalg": ["_jax"],
    "_core": ["_linalg"],
    "_splitting": ["_core"],
    "_interior": ["_core"],
    "_programmes": ["_splitting", "_interior"],
    "_matrices": ["_programmes"],
    "_traffic": ["_programmes"],
    "_cvxpy": ["_programmes"],
    "_tables": ["_matrices"],
    "_command": ["_tables", "_traffic"],
}
# The packages that only some folders may import. No folder may import JAX's private modules.
RESTRICTED = {
    ("jax._src",): [],
    ("jax.core", "jax.extend", "jax.interpreters", "jaxlib"): ["_jax"],
    ("pandas", "matplotlib", "openpyxl", "pyarrow"): ["_tables", "_command"],
    ("cvxpy",): ["_cvxpy"],
}
RESULTS = ("Fit", "Report", "Shrunk", "Solution", "SolveOptions", "Status")


def describe(name, function):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def signatures():
    for name in sorted(sj.__all__):
        value = getattr(sj, name)
        if name not in RESULTS:
            yield describe(name, value)
        if name not in RESULTS and inspect.isclass(value):
            # Each method inherits these from `Method`.
            shared = () if value is sj.Method else ("init", "step")
            for attribute, member in inspect.getmembers(value, inspect.isfunction):
                if not attribute.startswith("_") and attribute not in shared:
                    yield describe(f"    .{attribute}", member)


def adapter():
    import sqp_jax.cvxpy as module

    return [describe(f"cvxpy.{name}", getattr(module, name)) for name in module.__all__]


def flags():
    """Each command with its arguments, read from its own help."""
    for command in ("", "repair", "check", "nearest", "traffic", "sdp", "demo"):
        with contextlib.redirect_stdout(io.StringIO()) as shown, pytest.raises(SystemExit):
            main([*command.split(), "--help"])
        names = re.findall(r"^  (?:-\w(?: \w+)?, )?(--[\w-]+|[A-Z]+\b)", shown.getvalue(), re.M)
        yield " ".join(["sqp-jax", *command.split(), *(n for n in names if n != "--help")])


def test_no_signature_or_flag_changes_by_accident():
    """`interface.txt` may gain names and optional arguments, and must lose nothing."""
    assert INTERFACE.read_text().splitlines() == [*signatures(), *adapter(), "", *flags()]


def test_the_reference_has_every_public_name_and_field():
    page = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"^::: sqp_jax\.(\w+)$", page, re.MULTILINE)) == sorted(sj.__all__)
    for kind in (sj.Solution, sj.Report):
        fields = {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
        assert set(re.findall(r"^    (\w+):", inspect.getdoc(kind), re.MULTILINE)) == fields


def test_statuses_keep_their_numbers():
    assert [status.name for status in sj.Status] == [
        "CONVERGED",
        "MAX_ITERATIONS",
        "INFEASIBLE",
        "UNBOUNDED",
        "INVALID_INPUT",
        "NUMERICAL_FAILURE",
    ]
    assert list(sj.Status) == list(range(6))


def below(layer):
    return {layer}.union(*map(below, LAYERS[layer]))


def names_in(path):
    """What a file imports, and each name of the form `jax.core` that it uses."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jax":
            yield f"jax.{node.attr}"


def test_imports_point_down():
    folders = [path.parent for path in (ROOT / "sqp_jax").glob("*/__init__.py")]
    assert {folder.name for folder in folders} == LAYERS.keys()
    for folder in folders:
        allowed = tuple(f"sqp_jax.{layer}." for layer in below(folder.name))
        allowed += ("sqp_jax",) * (folder.name == "_command")
        forbidden = sum((k for k, users in RESTRICTED.items() if folder.name not in users), ())
        for path in folder.rglob("*.py"):
            for name in names_in(path):
                is_lower = not name.startswith("sqp_jax") or name.startswith(allowed)
                assert is_lower and not name.startswith(forbidden), f"{path} uses {name}"


def test_the_typed_options_are_those_of_solve():
    assert [*sj.SolveOptions.__annotations__] == [*inspect.signature(sj.solve).parameters][1:]


def test_imports_make_no_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "sqp_jax").rglob("*.py")
    }
    needs = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in paths
        }
        for module, path in paths.items()
    }
    assert "sqp_jax._core.problem" in needs["sqp_jax._programmes.solve"]
    graphlib.TopologicalSorter(needs).prepare()
