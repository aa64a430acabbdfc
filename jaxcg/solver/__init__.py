"""The state machine. Start at `step.py`."""
