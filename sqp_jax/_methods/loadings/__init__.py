"""Correlation matrices of limited rank, or with a few factors. These problems are not convex."""
