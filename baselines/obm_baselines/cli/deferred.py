"""The modules that commands use. Each is imported on first use, so that --help is quick."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


if TYPE_CHECKING:
    import obm_gym
    from obm_baselines.cli import console
    from obm_baselines.experiments import listings, plan, players, plots, reports
else:
    obm_gym, console = _Deferred("obm_gym"), _Deferred("obm_baselines.cli.console")
    listings, plan, players, plots, reports = (
        _Deferred(f"obm_baselines.experiments.{name}")
        for name in ("listings", "plan", "players", "plots", "reports")
    )
