"""Data files, saved models and predictions. Importing the package itself loads nothing heavy."""

from .messages import InputError, printable
from .options import ReadOptions, add_read_options

__all__ = ["InputError", "ReadOptions", "add_read_options", "printable"]
