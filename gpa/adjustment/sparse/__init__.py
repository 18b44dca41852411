"""The normal equations, and their sparse factorisation."""
