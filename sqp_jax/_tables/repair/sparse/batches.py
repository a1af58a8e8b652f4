"""The nearest definite correlation matrices to many blocks, padded to a few sizes."""

import functools
from typing import Any

import numpy as np
from jax import Array
from tqdm import tqdm

from sqp_jax._core.batch import solve_batch
from sqp_jax._core.solution import Solution, Status
from sqp_jax._matrices.nearest import nearest_correlation
from sqp_jax._tables.repair.definite import MARGIN, TIGHT
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.task import lowest

# Blocks are padded to these sizes, because compiling for each new size takes as long as a thousand
# small solves. A larger block is solved at its own size.
_SIZES = (16, 32, 64, 128, 256, 512, 1024)
# Limits on memory: the entries in one chunk on the device, and in the padded stack on the host.
_CHUNK_ENTRIES, _STACK_ENTRIES = 2**16, 2**22


def solve_blocks(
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
