"""Many records: the method on a few of them, with the rest folded into a linear cost."""
