"""The line-search descent, as a state machine. Start at `step.py`."""
