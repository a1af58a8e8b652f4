"""The repair of a sparse table, one connected block of variables at a time.

That is exact, because the nearest correlation matrix to a block diagonal one has the same blocks.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import brentq
from tqdm import tqdm

from sqp_jax._core.batch import solve_batch
from sqp_jax._core.solution import Solution, Status
from sqp_jax._matrices.nearest import nearest_correlation
from sqp_jax._matrices.shrinking import towards_identity
from sqp_jax._tables.repair import shrinking
from sqp_jax._tables.repair.dense import repair_dense, require_room_to_repair
from sqp_jax._tables.repair.nearest import MARGIN, TIGHT
from sqp_jax._tables.repair.plots import Evidence
from sqp_jax._tables.repair.report import MAX_MOVED, Report, is_listed, largest_places
from sqp_jax._tables.repair.request import Request, require_floor
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.sparse.diagnosis import SparseDiagnosis
from sqp_jax._tables.repair.sparse.rules import Rules
from sqp_jax._tables.repair.structure import NeedsWholeTable, is_given
from sqp_jax._tables.repair.task import DEFINITE, lowest
from sqp_jax._tables.sparse_table import SparseTable


def repair_sparse(
    original: Any, table: SparseTable, request: Request, options: dict[str, Any]
) -> Report:
    _refuse_options(request, options)
    rules = Rules(table.names, request)
    target = request.structure.target
    links = [table.matrix(), rules.links(), *([] if target is None else [target.matrix()])]
    blocks = Blocks(table.names, *links)
    found = SparseDiagnosis(
        table, blocks, request.covariance, request.keep_variances, request.symmetrise
    )
    short = found.find_short(request.least or 0, request.keep_variances)
    scaled, floor = found.scaled.copy(), max(request.least or 0, DEFINITE)
    named, facts = rules.by_block(blocks), dict[str, Any]()
    with jax.enable_x64(True):
        if request.structure.shrinks:
            facts["alpha"] = _shrink(found, scaled, floor, request, short.any())
            alone = np.zeros(len(blocks.sizes), bool)
        else:
            alone = _needing_care(found, short, rules, request)
            alone[list(named)] = True
            batched = short & ~alone
            for block in np.flatnonzero(batched)[-1:].tolist():  # the largest
                require_room_to_repair(table.names.name, blocks.sizes[block], solves=True)
            # A block that was not solved in its batch gets the dense repair, which has more
            # fallbacks.
            alone |= _solve_blocks(blocks, scaled, batched, floor, options | {"history": False})

    # An entry that did not move keeps exactly the value that it was given.
    values = np.where(scaled == found.scaled, found.values, scaled * found.scale)
    if request.keep_variances:
        values[found.is_diagonal] = found.variances[blocks.rows[found.is_diagonal]]
        values[found.scale == 0] = 0
    for block in np.flatnonzero(alone).tolist():
        own = rules.request(blocks.members(block), named.get(block, {}))
        part = found.table(found.values, block)
        require_room_to_repair(part.name, len(part))
        report = repair_dense(None, part, own, options | {"progress": False})
        if report.matrix is None:
            return _report_failure(found, report)
        blocks.matrix(values, block)[:] = report.matrix
    report = _report_success(found, values, request)
    matrix = table.like(original, blocks.assembled(values))
    return dataclasses.replace(report, matrix=matrix, applied=rules.applied(), **facts)


def _refuse_options(request: Request, options: dict[str, Any]) -> None:
    require_floor(request.least, request.keep_variances)
    if options.get("init") is not None:
        raise ValueError("sparse=True cannot go with init: a start would be a dense matrix")
    for name in ("fixed", "decimals"):
        if request.structure.shrinks and is_given(name, getattr(request, name)):
            raise NeedsWholeTable(
                f"with sparse=True, shrinking cannot go with {name}: "
                "each block would need an alpha of its own"
            )


def _needing_care(
    found: SparseDiagnosis, short: np.ndarray, rules: Rules, request: Request
) -> np.ndarray:
    """The blocks that need more than a plain nearest correlation matrix, and are solved alone."""
    values = found.scaled if request.keep_variances else found.values
    outside = (values < rules.bounds["lower"]) | (values > rules.bounds["upper"])
    outside &= ~found.is_diagonal & (found.scale > 0)
    found.note(outside, "entries outside their bounds")
    if request.decimals is not None:
        outside |= found.values.round(request.decimals) != found.values
    plain = request.keep_variances and request.decimals is None and rules.weights is None
    plain = plain and all(map(np.isinf, rules.bounds.values()))
    return np.asarray(found.irregular | found.blocks.any(outside) | (short & (not plain)))


def _shrink(
    found: SparseDiagnosis, scaled: np.ndarray, floor: float, request: Request, is_short: Any
) -> float:
    """Shrink all of `scaled` towards the target, and return alpha."""
    if found.unknown.any():
        raise ValueError(f"{found.names.name} has unknown entries, which cannot be shrunk")
    limit = shrinking.read_condition(request.structure.max_condition)
    if not (shrinking.exceeds(found.spectra, limit, found.problems) or is_short):
        return 0.0
    limits = shrinking.with_margins(floor, limit, found.blocks.sizes[-1] * np.abs(scaled).max())
    if request.structure.target is None:
        alpha = float(towards_identity(found.spectra.min(), found.spectra.max(), *limits))
        scaled[~found.is_diagonal] *= 1 - alpha
        return alpha
    step = found.blocks.flat(request.structure.target) - scaled

    def margin(alpha: float) -> float:
        """By how much the limits hold. It is concave, so it changes sign once."""
        spectra = found.blocks.spectra(scaled + alpha * step)
        return float(spectra.min() - max(limits[0], spectra.max() / (limits[1] or np.inf)))

    if margin(1) < 0:
        raise NeedsWholeTable("with sparse=True, the target must itself meet the limits")
    alpha = brentq(margin, 0, 1, xtol=np.finfo(float).eps) if margin(0) < 0 else 0.0
    scaled += alpha * step
    return float(alpha)


# The nearest definite correlation matrices to many blocks, padded to a few sizes.

# Blocks are padded to these sizes, because compiling for each new size takes as long as a thousand
# small solves. A larger block is solved at its own size.
_SIZES = (16, 32, 64, 128, 256, 512, 1024)
# Limits on memory: the entries in one chunk on the device, and in the padded stack on the host.
_CHUNK_ENTRIES, _STACK_ENTRIES = 2**16, 2**22


def _solve_blocks(
    blocks: Blocks, flat: np.ndarray, chosen: np.ndarray, floor: float, options: dict[str, Any]
) -> np.ndarray:
    """Replace the `chosen` blocks of `flat` by their repairs, and mark those that got none."""
    unsolved = chosen.copy()
    padded = np.array([next((s for s in _SIZES if s >= n), n) for n in blocks.sizes])
    settings = {"tol": TIGHT["tol"]} | {k: v for k, v in options.items() if v is not None}
    hidden = not settings.pop("progress", False)
    solve = functools.partial(_solve, min(floor + MARGIN * settings["tol"], 1), settings)
    with tqdm(total=int(chosen.sum()), disable=hidden, unit="block") as bar:
        for size in np.unique(padded[chosen]):
            members, most = np.flatnonzero(chosen & (padded == size)), _STACK_ENTRIES // size**2
            for part in np.array_split(members, -(-len(members) // max(most, 1))):
                chunk = max(_CHUNK_ENTRIES // size**2, 1)
                stack = np.tile(np.eye(size), (_padded_count(len(part), chunk), 1, 1))
                views = [blocks.matrix(flat, block) for block in part]
                for matrix, view in zip(stack, views, strict=False):
                    matrix[: len(view), : len(view)] = view
                found = solve_batch(solve, stack, chunk_size=chunk)
                for k, view in enumerate(views):
                    X = found.x[k, : len(view), : len(view)]
                    if found.status[k] == Status.CONVERGED and lowest(X) >= floor:
                        view[:], unsolved[part[k]] = X, False
                bar.update(len(part))
    return unsolved


def _padded_count(count: int, chunk: int) -> int:
    """The count in whole chunks, so that each size is compiled once.

    The padding is identity matrices, which take one decomposition each.
    """
    return -(-count // chunk) * chunk


def _solve(floor: float, settings: dict[str, Any], C: Array) -> Solution:
    return nearest_correlation(C, min_eigenvalue=floor, **settings)


# The report of a sparse repair. Its picture shows the block that moved most.


def _report_failure(found: SparseDiagnosis, of_block: Report) -> Report:
    """The whole table's report, from that of a block which could not be repaired."""
    evidence = dataclasses.replace(of_block._evidence, table=found.names)
    return dataclasses.replace(
        of_block,
        problems=_problems(found),
        min_eigenvalue_before=found.lowest,
        zero_variance=found.zero_variance,
        _evidence=evidence,
    )


def _report_success(found: SparseDiagnosis, values: np.ndarray, request: Request) -> Report:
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
