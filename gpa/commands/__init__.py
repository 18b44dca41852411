"""The commands other than `run`: each reads its files, calls the library, and prints."""
