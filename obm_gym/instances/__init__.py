"""Instances: their data, generators, file readers and arrivals."""
