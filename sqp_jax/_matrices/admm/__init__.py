"""The form of the default method for nearest matrices: ADMM, with exact steps on each block.

Start with `admm.py`. `problem.py` defines the problem, and `constraint.py` the interface that
`stacked.py`, `factored.py` and `rows.py` implement. `diagonal.py` is a faster form for a plain
correlation matrix.
"""
