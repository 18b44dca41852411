"""The kinds of observation."""
