"""The report of a sparse repair. Its picture shows the block that moved most."""

import dataclasses
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._tables.repair.plots import Evidence
from sqp_jax._tables.repair.report import Report
from sqp_jax._tables.repair.reporting import MAX_MOVED, is_listed, largest_places
from sqp_jax._tables.repair.request import Request
from sqp_jax._tables.repair.sparse.diagnosis import SparseDiagnosis


def failed(found: SparseDiagnosis, of_block: Report) -> Report:
    """The whole table's report, from that of a block which could not be repaired."""
    evidence = dataclasses.replace(of_block._evidence, table=found.names)
    return dataclasses.replace(
        of_block,
        problems=_problems(found),
        min_eigenvalue_before=found.lowest,
        zero_variance=found.zero_variance,
        _evidence=evidence,
    )


def succeeded(found: SparseDiagnosis, values: np.ndarray, request: Request) -> Report:
    """The report for the repaired `values`. The caller adds the matrix."""
    blocks, problems = found.blocks, _problems(found)
    scaled = np.divide(values, found.scale, 1.0 * found.is_diagonal, where=found.scale > 0)
    spectra, change = blocks.spectra(scaled), np.abs(np.nan_to_num(values - found.values))
    changed, upper = blocks.any((change > 0) | found.unknown), blocks.rows <= blocks.columns
    if changed.any() and not problems:
        problems = ("entries that break a constraint, or have too many decimals",)

    def labelled(places: np.ndarray, *arrays: np.ndarray) -> tuple[Any, ...]:
        ends = (map(found.names.label, ends[places]) for ends in (blocks.rows, blocks.columns))
        return tuple(zip(*ends, *(array[places].tolist() for array in arrays), strict=True))

    top = change.max() or 1.0
    moved = largest_places(change * (upper & is_listed(change, found.scale)), MAX_MOVED)
    shown = int(blocks.block_of[blocks.rows[moved[0]]]) if len(moved) else len(changed) - 1
    own = slice(*blocks.starts[shown : shown + 2])
    before = np.where(
        blocks.matrix(found.unknown, shown), np.nan, blocks.matrix(found.scaled, shown)
    )
    evidence = Evidence(
        table=found.names,
        kind="Correlations" if request.keep_variances else "Covariances",
        before=before,
        after=blocks.matrix(scaled, shown).copy(),
        spectra=(None if np.isnan(before).any() else found.spectra[own], spectra[own]),
        history=None,
        caption=f"The block that {'moved most' if len(moved) else 'is largest'}, of {len(changed)}",
        shown=blocks.members(shown),
    )
    note = f"{changed.sum()} of {len(changed)} connected blocks changed"
    note += f"; the largest is of size {blocks.sizes[-1]}"
    return Report(
        matrix=None,
        status=Status.CONVERGED,
        problems=problems,
        distance=float(top * np.linalg.norm(change / top)),
        min_eigenvalue_before=found.lowest,
        min_eigenvalue_after=float(spectra.min()),
        moved=labelled(moved, found.values, values),
        conflicts=(),
        zero_variance=found.zero_variance,
        filled=labelled(np.flatnonzero(found.unknown & upper), values),
        notes=(note,),
        _failure="",
        _evidence=evidence,
    )


def _problems(found: SparseDiagnosis) -> tuple[str, ...]:
    count = len(found.zero_variance)
    return (
        *found.problems,
        *[f"variables with zero variance, so a zero row: {count}"] * (count > 0),
    )
