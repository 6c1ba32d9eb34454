"""Layer 4: terms, sets, the agents' blocks, passes over them, and results."""
