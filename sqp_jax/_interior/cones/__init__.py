"""The orthant, and the second-order, semidefinite and exponential cones.

Each has a *product* of two of its elements, and a *unit* for that product. An interior-point method
keeps a *gap* and a *dual* inside the cone, and drives their product to 0 along a multiple of the
unit. The first three cones are symmetric. `exponential.py` says what stands in for a product there.
"""
