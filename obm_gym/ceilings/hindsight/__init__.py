"""Bounds from a matcher who sees the whole episode in advance."""
