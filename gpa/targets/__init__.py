"""Targets: found in the clouds, and matched from scan to scan by their geometry."""
