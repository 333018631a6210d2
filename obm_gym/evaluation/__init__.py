"""Scores, intervals, comparisons and regret."""
