"""Where and how the work runs: threads, a cluster, the cache, progress."""
