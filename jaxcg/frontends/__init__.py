"""What users call: reading their input, and presenting the results."""
