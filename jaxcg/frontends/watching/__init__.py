"""Callbacks, progress bars and Ctrl-C: the only calls from the loop to the host."""
