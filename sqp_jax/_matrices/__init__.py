"""Nearest matrices, completion, shrinking and loadings, each from its arguments to its answer."""
