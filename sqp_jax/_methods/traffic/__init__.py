"""The default method on a road network: a few loadings of each origin, and their weights."""
