"""Road networks, and their user equilibria."""
