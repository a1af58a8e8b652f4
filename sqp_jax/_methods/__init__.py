"""Methods: each is a pure `init` and `step`."""
