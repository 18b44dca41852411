"""Files in and out: tables, clouds, configs, poses and results."""
