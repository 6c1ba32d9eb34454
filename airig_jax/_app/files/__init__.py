"""Data files and saved models. Importing the package itself loads nothing heavy.

`dataset` reads files into features and labels, `model` saves and applies a classifier, and
`predictions` writes its answers.
"""

from airig_jax._app.files.messages import InputError, printable
from airig_jax._app.files.options import ReadOptions, add_read_options

__all__ = ["InputError", "ReadOptions", "add_read_options", "printable"]
