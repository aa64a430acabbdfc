"""Derivatives of a solution. Start at `tangents.py`."""
