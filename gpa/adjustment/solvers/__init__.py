"""The solvers. They know no kind of observation by name."""
