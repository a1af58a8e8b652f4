"""Benchmarks beside peers, and the independent NumPy solvers that the tests share."""
