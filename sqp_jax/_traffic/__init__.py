"""Road networks: their data, their files, and their equilibrium."""
