"""LP (5) and its cuts, (6) to (9)."""
