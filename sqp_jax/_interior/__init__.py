"""The interior-point form of the default method, for problems of moderate size.

`mehrotra.py` has the method, over the cones of `cones/`. On boxes and simplices,
`quadratic.py` and `nonlinear.py` repeat the step of `steps.py` under the rules of `run.py`, from
the start that `iterate.py` finds. `conic/` does the same for all the other cones.
"""
