"""Tie, control and direction tables, as people save them."""
