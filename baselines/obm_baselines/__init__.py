"""Baseline agents, training and experiments for obm-gym."""
