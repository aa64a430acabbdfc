"""The user's objective, traced: its values and derivatives, and what they cost."""
