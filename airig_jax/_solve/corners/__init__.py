"""The kinds of corner. `kind.py` is their interface, and each other file is one of them."""
