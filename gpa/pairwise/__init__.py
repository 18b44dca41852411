"""Fits between two sets of corresponding points."""
