"""The front ends. Each checks its arguments and builds a `Problem`, but has no solver."""
