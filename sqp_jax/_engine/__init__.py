"""The one driver, with batching and the implicit derivative."""
