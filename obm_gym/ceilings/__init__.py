"""Ceilings on the expected reward: the exact optimum, relaxations and sampled bounds."""
