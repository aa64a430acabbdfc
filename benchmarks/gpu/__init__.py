"""Check and time jaxcg on whatever device JAX finds: `python -m benchmarks.gpu`."""
