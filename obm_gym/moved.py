"""Earlier paths of modules. Pickles name a class by its module, so these must keep importing."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from typing import Any

# The first match wins, so a module stands before the package that held it.
_MOVED = {
    "envs.layout": "envs.wrappers",
    "instances.supply": "core.problem",
    "evaluation.gap": "evaluation.ratios",
    "ceilings.cuts": "ceilings.polyhedral.cuts",
    "ceilings.exact_lp": "polytope.lps",
    "ceilings.exact.lps": "polytope.lps",
    "ceilings.lp": "ceilings.polyhedral.lp",
    **{f"ceilings.{m}": f"ceilings.exact.{m}" for m in ("optimum", "subsets", "pieces")},
    **{f"ceilings.{m}piece_kernels": "ceilings.exact.pieces" for m in ("", "exact.")},
    "ceilings.exact.optimal": "ceilings.exact.optimum",
    "ceilings.lagrangian.stock_kernels": "ceilings.lagrangian.stock",
    **{f"ceilings.{m}": f"ceilings.lagrangian.{m}" for m in ("dynamic", "groups")},
    **{f"ceilings.{m}": f"ceilings.hindsight.{m}" for m in ("offline", "penalty")},
    "evaluation.agent": "policies.agent",
    "evaluation.optimal": "ceilings.exact.optimum",
    "evaluation.polytope": "polytope.facets",
    "evaluation.tight": "polytope.facets",
    "instances.loading": "readers.loading",
    "instances.readers": "readers",
    "instances.turn": "policies.turn",
    "instances": "core",
    **{f"readers.{m}": "readers.formats.objects" for m in ("frames", "graphs")},
    "readers.workbook": "readers.formats.workbook",
    "readers.decoding": "readers.guessing.decoding",
    **{f"{m}.result": "intervals" for m in ("ceilings", "evaluation")},
}
_MOVED_BASELINES = {
    "learning.ppo": "learning.adapter",
    **{f"agents.{m}": "agents.simple" for m in ("ranking", "budgeted")},
    **{f"learning.{m}": "legacy" for m in ("network", "td")},
    "learning.model_files": "learning.agents",
    "learning.mix": "learning.pretrain",
    "learning.soap": "learning.market_td",
}


class Retired:
    """Stands for a class that is gone, inside a pickled result that no longer reads it."""

    def __new__(cls, *fields: Any) -> "Retired":
        return super().__new__(cls)


class MovedModules(Loader):
    """An import hook that answers to an old path with the module at the new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        moved = {"obm_gym": _MOVED, "obm_baselines": _MOVED_BASELINES}.get(package, {})
        for old, new in moved.items():
            if f"{path}.".startswith(f"{old}."):
                target = f"{package}.{path.replace(old, new, 1)}"
                return ModuleSpec(name, self, loader_state=target)
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)
