"""What a point proves. `verdict.py` is the place to start reading."""
