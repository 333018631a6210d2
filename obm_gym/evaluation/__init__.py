"""Scoring agents: sampled and exact values, comparisons, regret and the polytope Q."""
