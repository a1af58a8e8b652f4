"""Front ends: each builds a `Problem` and contains no iteration."""
