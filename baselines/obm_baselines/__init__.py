"""Baseline agents, training and experiments for obm-gym."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that `obm-gym --help` answers at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
