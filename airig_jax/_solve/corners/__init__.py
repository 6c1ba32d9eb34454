"""The kinds of corner. `kind.py` is their interface, and each has a file of its own."""
