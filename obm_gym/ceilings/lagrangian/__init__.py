"""Bounds that let ads share arrivals, for a price."""
