"""The `sqp-jax` command."""
