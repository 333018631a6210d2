"""The optimum itself: the DP (1), and LPs (2) and (3)."""
