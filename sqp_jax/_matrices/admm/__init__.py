"""The form of the default method for nearest matrices: ADMM, with exact steps on each block.

Start with `rounds.py`. `problem.py` defines the problem, and `constraint.py` the interface that
`stacked.py`, `factored.py`, `slab.py` and `rows.py` implement.
"""
