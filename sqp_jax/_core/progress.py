"""The progress bar. It is the only host callback, and exists only with `progress=True`."""

import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from tqdm import tqdm

from sqp_jax._jax.control import batch_maximum

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class _Display:
    """One bar, shared by all solves that are running, as a compiled solve cannot own one."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()

    def update(self, name: str, iterations: Any, residual: Any, tol: Any, unfinished: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=100, desc="sqp_jax", bar_format=_FORMAT)
            # The bar shows the share of the digits gained, from a residual of 1 down to tol.
            gained = (
                math.log(residual) / math.log(tol) if 0 < residual < math.inf else residual == 0
            )
            self._bar.set_postfix_str(f"iteration {iterations}, {name} {residual:.1e}", False)
            self._bar.update(max(int(100 * min(gained, 1)) - self._bar.n, 0))
            if not unfinished:
                self._bar.close()
                self._bar = None


_DISPLAY = _Display()


def show(
    name: str, running: Array, iterations: Array, residual: Array, tol: Array, unfinished: Array
) -> None:
    """Report a step. A batch has one bar, which follows the worst of the members still running."""
    figures = (iterations, residual, tol, unfinished)
    worst = (batch_maximum(jnp.where(running, v, jnp.zeros_like(v))) for v in figures)
    jax.debug.callback(functools.partial(_DISPLAY.update, name), *worst)
