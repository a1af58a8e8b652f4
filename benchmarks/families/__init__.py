"""Seeded families of problems, each with a check of an answer that uses only NumPy and SciPy."""
