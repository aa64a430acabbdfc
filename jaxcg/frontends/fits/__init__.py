"""Fitting a model to data: `least_squares`, and `profile_interval` after any fit."""
