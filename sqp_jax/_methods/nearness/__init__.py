"""The default method on nearness problems, whose blocks have exact steps."""
