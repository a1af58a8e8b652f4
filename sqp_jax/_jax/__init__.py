"""All that touches JAX's internals, or works round XLA. Nothing here knows of any solver."""
