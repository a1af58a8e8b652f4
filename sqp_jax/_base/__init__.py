"""Array and pytree helpers that know nothing of variational inequalities."""
