"""Refuses a dense repair that would run out of memory, before it has taken any time."""

import jax
import numpy as np
import scipy.linalg

from sqp_jax._jax import memory
from sqp_jax._tables.repair.diagnosis import REPAIR_COPIES
from sqp_jax._tables.repair.structure import Structure
from sqp_jax._tables.table import Table, require_room

# A repair that must solve for the nearest matrix holds at least so many matrices.
_SOLVING_COPIES = 21


def require_room_to_repair(name: str, n: int, remedy: str = "", solves: bool = False) -> None:
    # JAX's threads take over a gigabyte of address space when they start, which must be counted.
    jax.block_until_ready(jax.device_put(np.zeros(1, np.float32)))
    require_room(name, n, _SOLVING_COPIES if solves else REPAIR_COPIES, remedy)


def require_room_to_solve(table: Table, structure: Structure) -> None:
    """Where memory is short, Cholesky's method tells sooner than a diagnosis if a solve is due."""
    n = len(table)
    if structure.shrinks or structure.has_loadings or memory.fits(8 * _SOLVING_COPIES * n**2):
        return
    values, diagonal = np.nan_to_num(np.fmax(table.values, table.values.T)), table.diagonal()
    np.fill_diagonal(values, np.where(diagonal > 0, diagonal, 1))
    if scipy.linalg.lapack.dpotrf(values.T, overwrite_a=True)[1]:
        del values
        require_room(table.name, n, _SOLVING_COPIES)
