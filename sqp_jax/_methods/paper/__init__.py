"""The methods of Bnouhachem and Rassias's paper, and the rivals that it compares itself with.

Start with `inexact.py`, which is Algorithm 2.1 with the paper's equation numbers at their lines.
"""
