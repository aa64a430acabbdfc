"""Reading what users pass, as they write it."""
