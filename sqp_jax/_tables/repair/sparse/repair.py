"""The repair of a sparse table, one connected block of variables at a time.

That is exact, because the nearest correlation matrix to a block diagonal one has the same blocks.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from sqp_jax._matrices.least_alpha import towards_identity
from sqp_jax._tables.repair import shrinking
from sqp_jax._tables.repair.dense import repair_dense
from sqp_jax._tables.repair.report import Report
from sqp_jax._tables.repair.request import Request, require_floor
from sqp_jax._tables.repair.room import require_room_to_repair
from sqp_jax._tables.repair.sparse import reporting
from sqp_jax._tables.repair.sparse.batches import solve_blocks
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.sparse.diagnosis import SparseDiagnosis
from sqp_jax._tables.repair.sparse.rules import Rules
from sqp_jax._tables.repair.structure import NeedsWholeTable, is_given
from sqp_jax._tables.repair.task import DEFINITE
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
            alone |= solve_blocks(blocks, scaled, batched, floor, options | {"history": False})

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
            return reporting.failed(found, report)
        blocks.matrix(values, block)[:] = report.matrix
    report = reporting.succeeded(found, values, request)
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
