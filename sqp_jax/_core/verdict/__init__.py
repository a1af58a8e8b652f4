"""What ends a solve: residuals that show convergence, and proofs that no solution exists."""
