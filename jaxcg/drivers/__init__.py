"""What users call: `minimize`, `Solver` and the optax links."""
