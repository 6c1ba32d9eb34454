"""Derivatives of a solution in the problem's arrays."""
