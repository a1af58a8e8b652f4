"""Tables, raw figures and the record of the hardware."""

import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path
from typing import NamedTuple

import jax
import threadpoolctl


def hardware() -> dict:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = ("jax", "jaxlib", "numpy", "scipy", "cvxpy", "scs", "osqp", "statsmodels")
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "blas": [
            {key: pool.get(key) for key in ("internal_api", "architecture", "num_threads")}
            for pool in threadpoolctl.threadpool_info()
        ],
        "python": platform.python_version(),
        "versions": {name: importlib.metadata.version(name) for name in names},
    }


class Target(NamedTuple):
    """A figure, with the most that it should be, or else the least."""

    value: float
    bound: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.bound if self.at_least else self.value <= self.bound


def targets(results: dict[str, list[dict]]) -> list[dict]:
    """Every figure in `results` that has a target."""
    return [
        {
            "benchmark": suite,
            "case": ", ".join(spell(v) for v in list(row.values())[:2] if isinstance(v, str | int)),
            "figure": name,
            "value": cell,
            "target": f"at {'least' if cell.at_least else 'most'} {cell.bound:g}",
            "result": "met" if cell.met else "MISSED",
        }
        for suite, rows in results.items()
        for row in rows
        for name, cell in row.items()
        if isinstance(cell, Target)
    ]


def figures(results: dict[str, list[dict]]) -> dict[str, list[dict]]:
    """`results` without their targets."""
    return {
        suite: [
            {k: v.value if isinstance(v, Target) else v for k, v in row.items()} for row in rows
        ]
        for suite, rows in results.items()
    }


def spell(value: object) -> str:
    if isinstance(value, Target):
        return spell(float(value.value))
    if not isinstance(value, float):
        return str(value)
    if abs(value) >= 100:
        return f"{value:.0f}"
    return f"{value:.1e}" if abs(value) < 1e-3 else f"{value:.3g}"


def markdown(rows: list[dict]) -> str:
    if not rows:
        return "Skipped: the outside problems are absent. Set SQP_JAX_DATA to their folder."
    lines = [rows[0], ["---"] * len(rows[0]), *(map(spell, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(folder: Path, name: str, results: dict[str, list[dict]], **raw: object) -> None:
    """Write `results` as Markdown, and with anything `raw` as JSON."""
    folder.mkdir(parents=True, exist_ok=True)
    machine = hardware()
    record = {"hardware": machine, **figures(results), **raw}
    (folder / f"{name}.json").write_text(json.dumps(record, indent=1))
    sections = (f"## {title}\n\n{markdown(rows)}\n" for title, rows in results.items())
    (folder / f"{name}.md").write_text("\n".join([f"Hardware: {machine}\n", *sections]))
