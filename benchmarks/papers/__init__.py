"""The five papers' experiments, at their sizes and settings: `python -m benchmarks.papers`."""
