"""Layer 2: `solve`, `tune` and the optax transformation."""
