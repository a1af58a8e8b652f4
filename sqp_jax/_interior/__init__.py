"""The interior-point form of the default method, for moderate problems on boxes and simplices.

`quadratic.py` is the form for a QP. For any other operator, `_programmes/combined.py` gives this
method a fallback. Both repeat the step of `steps.py` under the rules of `run.py`, from the start
that `iterate.py` finds.
"""
