"""The user's arguments for a repair, and their conversion to a `Task`."""

from typing import Any, NamedTuple

import numpy as np

from sqp_jax._tables.account import Reading
from sqp_jax._tables.repair import constraints
from sqp_jax._tables.repair.diagnosis import Diagnosis
from sqp_jax._tables.repair.structure import Structure
from sqp_jax._tables.repair.targets import read_target
from sqp_jax._tables.repair.task import Task
from sqp_jax._tables.table import Table


class Request(NamedTuple):
    fixed: Any
    lower: Any
    upper: Any
    weights: Any
    equal: Any
    least: Any
    decimals: int | None
    symmetrise: bool
    structure: Structure
    covariance: bool = False
    keep_variances: bool = True

    def with_files_read(self, table: Table) -> tuple["Request", tuple[Reading, ...]]:
        """The request with a table for each path, and for the target, and how they were read."""
        given = {
            name: constraints.from_file(table, name, getattr(self, name))
            for name in ("fixed", "lower", "upper", "weights")
        }
        target = read_target(table, self.structure.target, self.covariance)
        request = self._replace(**given, structure=self.structure._replace(target=target))
        return request, tuple(constraints.readings(*given.values(), target))


def require_floor(least: Any, unit_diagonal: bool) -> None:
    if least is not None and not 0 <= least <= (1 if unit_diagonal else np.inf):
        raise ValueError(f"min_eigenvalue must lie between 0 and 1, but is {least}")


def make_task(found: Diagnosis, request: Request) -> Task:
    """The constraints as arrays over the variables that take part."""
    table, unit = found.table, found.eigenvalue_unit
    off = ~np.eye(len(found.values), dtype=bool)
    require_floor(request.least, found.unit_diagonal)
    fixed = constraints.as_mask(table, request.fixed) & (off | (not found.unit_diagonal))
    table.refuse(fixed & np.isnan(found.values), "is fixed, but has no value")
    dead = ~found.embed(np.ones_like(found.unknown))
    table.refuse(
        fixed & dead & (found.values != 0), "is fixed, but must be 0 beside a zero variance"
    )
    # A single number bounds the entries off the diagonal.
    lower, upper = (
        np.where(
            off | (not found.unit_diagonal and not np.isscalar(given)),
            constraints.spread(table, name, given, end),
            end,
        )
        for name, given, end in (
            ("lower", request.lower, -np.inf),
            ("upper", request.upper, np.inf),
        )
    )
    table.holding("lower", lower).refuse(lower > upper, "is above upper")
    weights = constraints.as_weights(table, request.weights)
    task = Task(
        target=found.scaled,
        scale=found.scale,
        unknown=found.unknown,
        fixed=fixed[found.block],
        lower=lower[found.block] / unit,
        upper=upper[found.block] / unit,
        weights=None if weights is None else weights[found.block],
        ties=_ties(found, request.equal, dead | (~off & found.unit_diagonal)),
        least=None if request.least is None else request.least / unit,
        unit_diagonal=found.unit_diagonal,
    )
    if found.unit_diagonal:
        for name, bound in (("lower", task.lower), ("upper", task.upper)):
            for value in bound[np.isfinite(bound) & (np.abs(bound) > 1)][:1]:
                found.notes.append(
                    f"{name} has {value:g}, which is beyond -1 or 1: "
                    "bounds are on correlations, and are not percentages"
                )
    return task


def _ties(
    found: Diagnosis, equal: Any, held: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    groups = constraints.as_groups(found.table, equal)
    for group in groups:
        for i, j in zip(*group, strict=True):
            if held[i, j]:
                raise ValueError(f"equal names {found.table.cell(i, j)}, whose value is not free")
    return tuple(
        (np.searchsorted(found.live, i), np.searchsorted(found.live, j)) for i, j in groups
    )


def with_fixed_ties(task: Task) -> tuple[Task, np.ndarray]:
    """Fix each tied group that has a fixed entry. Also returns the entries that conflict."""
    target, fixed, unknown = task.target.copy(), task.fixed.copy(), task.unknown.copy()
    clash, free = np.zeros_like(fixed), []
    for group in task.ties:
        scale, held = task.scale[group], task.fixed[group]
        values = (task.target[group] * scale)[held]
        clash[group] = np.max(task.lower[group] * scale) > np.min(task.upper[group] * scale)
        if not held.any():
            free.append(group)
            continue
        clash[group] |= not np.allclose(values, values[0], rtol=4 * np.finfo(float).eps, atol=0)
        for side in (group, group[::-1]):
            target[side], fixed[side], unknown[side] = (
                np.where(held, task.target[group], values[0] / scale),
                True,
                False,
            )
    return task.replace(target=target, fixed=fixed, unknown=unknown, ties=tuple(free)), clash


def applied(task: Task) -> dict[str, int]:
    """How many entries each kind of constraint reaches."""
    masks = {
        "fixed": task.fixed,
        "bounded": np.isfinite(task.lower) | np.isfinite(task.upper),
        "weighted": np.zeros_like(task.fixed) if task.weights is None else task.weights != 1,
    }
    counts = {
        name: int(np.count_nonzero(np.triu(mask, int(task.unit_diagonal))))
        for name, mask in masks.items()
    }
    return counts | {"tied": sum(len(rows) for rows, _ in task.ties)}
