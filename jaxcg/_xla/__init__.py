"""Everything that exists for XLA's sake. It changes speed, and results only by rounding."""
