"""The default method: one form for general problems, and two for nearness."""
