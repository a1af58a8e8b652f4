"""Bytes to cells, cells to a labelled table, and back. Only the TNTP reader loads JAX."""
