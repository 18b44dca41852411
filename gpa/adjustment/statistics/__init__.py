"""Precision, reliability and the search for blunders."""
