"""Baseline agents, training and experiments for obm-gym."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from obm_baselines.agents import AGENT_NAMES, make_agent
    from obm_baselines.experiments.reports import load_results
    from obm_baselines.learning import load_agent, train

# Imported on first use, so that `obm-gym --help` answers at once.
_LAZY = {
    "AGENT_NAMES": "agents",
    "make_agent": "agents",
    "load_agent": "learning",
    "load_results": "experiments.reports",
    "train": "learning",
}

__all__ = ["AGENT_NAMES", "load_agent", "load_results", "make_agent", "train"]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'obm_baselines' has no attribute {name!r}")
    return getattr(import_module(f"obm_baselines.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
