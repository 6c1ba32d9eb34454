"""Sets for a problem's `domain`. Calling a set projects a point onto it."""

from ._problem.sets import Ball, Box, L1Ball, NonNegative, Simplex

__all__ = ["Ball", "Box", "L1Ball", "NonNegative", "Simplex"]
