"""Transforms, models, weights and the array helpers beneath them."""
