"""The interior-point form of the default method, for moderate problems on boxes and simplices.

`quadratic.py` holds `init` and `step` for a QP, and `handover.py` those for any other operator.
Both are built on `run.py`, which takes `steps.py` from the point that `start.py` finds.
On a larger problem, `trial.py` first gives the first-order form a short turn.
"""
