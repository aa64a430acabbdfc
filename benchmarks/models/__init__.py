"""Evaluations on the models that people fit, where the gradient is what they wait for."""
