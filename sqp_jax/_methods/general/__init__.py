"""The first-order form of the default method, which runs on any problem.

`restarted.py` holds its `init` and `step`. They repeat one of two iterations, `ordered.py` or
`simultaneous.py`, with Anderson acceleration, and restart from time to time with new parameters.
"""
