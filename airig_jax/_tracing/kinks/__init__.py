"""Finding a traced function's kinks, however they are spelled, and writing each as one `Op`.

`shapes.py` says what a kink is, `rewriter.py` reads the operations in turn, and each family of
spellings has a `Rule`.
"""
