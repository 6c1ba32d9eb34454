"""A problem as one smooth convex function ψ. `merit.py` is the place to start reading."""
