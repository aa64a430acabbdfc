"""Derivatives of a solution, and its standard errors. Start at `kkt.py`."""
