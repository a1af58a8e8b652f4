"""Seeded families of problems, each with a check of an answer that uses only NumPy and SciPy."""

import jax


def widest_ratio() -> float:
    """How far apart the units of a problem's parts may be, in the present precision."""
    return 1e10 if jax.config.jax_enable_x64 else 1e6
