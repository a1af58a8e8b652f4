"""Nonsmooth convex terms, which a method knows only through their proximal steps."""
