"""Front ends for problems on matrices."""
