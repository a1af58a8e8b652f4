"""Symmetric cones: the orthant, the second-order cone and the semidefinite cone.

Each has a *product* of two of its elements, and a *unit* for that product. An interior-point method
keeps a *gap* and a *dual* inside the cone, and drives their product to 0 along a multiple of the
unit.
"""
