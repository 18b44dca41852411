"""Photogrammetric models as scans: their ties, their weights, their marks, and the block that they make."""
