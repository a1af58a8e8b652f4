"""`python -m sqp_jax` is the `sqp-jax` command."""

import sys

from sqp_jax._command.cli import main

if __name__ == "__main__":
    sys.exit(main())
