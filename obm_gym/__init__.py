"""Online bipartite matching for Gymnasium, with ceilings on the best possible reward."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from obm_gym._version import __version__
from obm_gym.envs.wrappers import MaskDiscard, MaskedObservation
from obm_gym.errors import TooLargeError
from obm_gym.instances.arrivals import sample_arrivals
from obm_gym.instances.instance import Instance
from obm_gym.instances.loading import load_instance
from obm_gym.instances.readers import from_networkx, from_pandas, read_arrivals
from obm_gym.instances.suites import suite
from obm_gym.progress import report_progress

if TYPE_CHECKING:
    from obm_gym.ceilings.dynamic import dynamic_bound
    from obm_gym.ceilings.exact_lp import policy_lp, value_lp
    from obm_gym.ceilings.groups import group_bound
    from obm_gym.ceilings.lp import lp_bound
    from obm_gym.ceilings.offline import offline_bound
    from obm_gym.ceilings.optimum import optimum
    from obm_gym.ceilings.penalty import penalty_bound
    from obm_gym.ceilings.result import Ceiling
    from obm_gym.evaluation.agent import Agent
    from obm_gym.evaluation.gap import certified_gap
    from obm_gym.evaluation.polytope import extreme_point, facets
    from obm_gym.evaluation.regret import regret
    from obm_gym.evaluation.result import Evaluation
    from obm_gym.evaluation.scoring import compare, evaluate
    from obm_gym.evaluation.tight import tight_inequalities
    from obm_gym.instances.turn import Turn

# Imported on first use, so that a single env loads neither numba nor HiGHS.
_LAZY = {
    "dynamic_bound": "ceilings.dynamic",
    "policy_lp": "ceilings.exact_lp",
    "value_lp": "ceilings.exact_lp",
    "group_bound": "ceilings.groups",
    "lp_bound": "ceilings.lp",
    "offline_bound": "ceilings.offline",
    "optimum": "ceilings.optimum",
    "penalty_bound": "ceilings.penalty",
    "Ceiling": "ceilings.result",
    "Agent": "evaluation.agent",
    "certified_gap": "evaluation.gap",
    "extreme_point": "evaluation.polytope",
    "facets": "evaluation.polytope",
    "regret": "evaluation.regret",
    "Evaluation": "evaluation.result",
    "compare": "evaluation.scoring",
    "evaluate": "evaluation.scoring",
    "tight_inequalities": "evaluation.tight",
    "Turn": "instances.turn",
}

__all__ = [
    "Agent",
    "Ceiling",
    "Evaluation",
    "Instance",
    "MaskDiscard",
    "MaskedObservation",
    "TooLargeError",
    "Turn",
    "__version__",
    "certified_gap",
    "compare",
    "dynamic_bound",
    "evaluate",
    "extreme_point",
    "facets",
    "from_networkx",
    "from_pandas",
    "group_bound",
    "load_instance",
    "lp_bound",
    "offline_bound",
    "optimum",
    "penalty_bound",
    "policy_lp",
    "read_arrivals",
    "regret",
    "report_progress",
    "sample_arrivals",
    "suite",
    "tight_inequalities",
    "value_lp",
]

gymnasium.register(
    "OBM-v0",
    entry_point="obm_gym.envs.single:OBMEnv",
    vector_entry_point="obm_gym.envs.vector:OBMVectorEnv",
    # The env checks the order of calls itself, and a wrapper would hide `action_masks`.
    order_enforce=False,
    disable_env_checker=True,
)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'obm_gym' has no attribute {name!r}")
    return getattr(import_module(f"obm_gym.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
