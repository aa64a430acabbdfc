"""The method of multipliers, around the pass of the descent. It forms no matrix."""
