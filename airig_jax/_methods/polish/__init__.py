"""The machinery of `solve`: scaled aIR-IG epochs, then a method of multipliers."""
