"""COLMAP sparse models, as text or binary, with or without rigs and frames."""
