"""Leaderboards, the tables of the paper, and their reports and pictures."""
