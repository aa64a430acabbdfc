"""General constraints: an interior-point method, and an augmented Lagrangian for the rest."""
