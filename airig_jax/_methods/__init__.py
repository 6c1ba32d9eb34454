"""Layer 3: the epoch loop, the methods that it drives, and the polish."""
