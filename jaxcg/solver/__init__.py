"""The state machine behind `minimize`, and the parts of it that the optax links share."""
