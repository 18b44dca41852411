"""Point-cloud files, read and written in chunks."""
