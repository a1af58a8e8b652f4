"""Linear algebra: spectral functions, Krylov methods, dense solves and rounding."""
