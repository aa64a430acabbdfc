"""The `minimize` and `Solver` front door: input as people write it, and derivatives."""
