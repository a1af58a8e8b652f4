"""Every example in the manual, and every notebook at a small size."""

import itertools
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import sweep
from tests.helpers import run_python

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_and_file_names_lead_somewhere(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), anchor
    patterns = ("sqp_jax/**/*.py", "tests/**/*.py", "benchmarks/*/*.py", "*/*.py")
    sources = [source for pattern in patterns for source in ROOT.glob(pattern)]
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any(source.match(name) for source in sources), name


@pytest.mark.slow
def test_converged_answers_pass_the_manuals_check(form):
    section = (ROOT / "docs/statuses.md").read_text().partition("## Checking `CONVERGED`")[2]
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], names := {})
    for kind, seed in itertools.product(sweep.KINDS, range(20)):
        p = sweep.plant(seed, kind, 15, 40)
        solution = sweep.solve(p, form)
        x, y = np.asarray(solution.x[0]), np.asarray(solution.multiplier)
        assert solution.converged or (form.newton is False and kind == "rotation")
        if solution.converged:
            assert names["backward_error"](*p[:4], x, y) <= 1e-6, (kind, seed)
            assert names["backward_error"](*p[:4], 1.001 * x, y) > 1e-6, (kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run(page):
    text = page.read_text()
    # A reader starts with JAX's own settings.
    jax.config.update("jax_enable_x64", False)
    try:
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(code, page.name, "exec"), {"__name__": __name__})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
@pytest.mark.sample("spreadsheet")
def test_tutorials_run_and_draw(page, tmp_path):
    run_python(
        str(ROOT / "tools" / "tutorials.py"), str(page), JAX_COMPILATION_CACHE_DIR=str(tmp_path)
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.sample("traffic")
def test_notebooks_run_and_draw(path, monkeypatch):
    assert '"image/png"' in path.read_text()
    monkeypatch.setenv("SQP_JAX_SMALL", "1")
    notebook = runpy.run_path(str(ROOT / "notebooks" / "run.py"))["execute"](path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
