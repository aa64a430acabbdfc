"""General constraints: an interior-point method, and an augmented Lagrangian where that cannot go."""
