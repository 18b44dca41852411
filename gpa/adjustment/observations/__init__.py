"""The kinds of observation. One that users give as a table of its own is registered in `registry.py`."""
