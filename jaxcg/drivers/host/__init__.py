"""The only calls from the loop to the host."""
