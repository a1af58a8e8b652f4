"""Reading, repairing, reporting and writing tables. Reading does not load JAX."""
