"""Linear algebra for symmetric matrices that are known only by their products with vectors."""
