"""The interior-point form on second-order and semidefinite cones.

A `Statement` turns a problem into the standard form of `programme.py`, which `scales.py` then
equilibrates. `form.py` repeats the step of `embedding.py`, whose linear system is in `system.py`,
until `verdict.py` accepts an answer or a certificate.
"""
