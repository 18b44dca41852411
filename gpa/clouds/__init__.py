"""Clouds become terms of the adjustment: thinning, sampling, matching, and checking the links."""
