"""A job's config, and the files that it names."""
