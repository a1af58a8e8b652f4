"""Seeded families of problems, each with a check of an answer that uses only NumPy and SciPy."""

import jax
import numpy as np


def widest_ratio() -> float:
    """How far apart the units of a problem's parts may be, in the present precision."""
    return 1e10 if jax.config.jax_enable_x64 else 1e6


def random_units(rng: np.random.Generator, shape: int | tuple, decades: float) -> np.ndarray:
    """Powers of two that spread over so many decades either way. They rescale without rounding."""
    return 2.0 ** np.round(rng.uniform(-decades, decades, shape) * np.log2(10))
