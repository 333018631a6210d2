"""Computing one row of a leaderboard."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

import obm_gym
from obm_baselines.agents import make_agent
from obm_baselines.experiments.plan import Row, Settings
from obm_baselines.experiments.players import Player, blame, seed_generators
from obm_baselines.experiments.reads import files_read
from obm_baselines.experiments.reports import finite
from obm_baselines.experiments.sweep import Cell, Outcome
from obm_gym import Ceiling, Evaluation, Instance, TooLargeError

LP_CUTS = {
    "lp": (),
    "edge": ("edge",),
    "right-star": ("right-star",),
    "left-star": ("left-star",),
    "stars": ("right-star", "left-star"),
    "subgraph": ("subgraph",),
}


def lp_name(families: Collection[str]) -> str:
    """The ceiling with these cuts: (9) implies the stars, and either star implies (6)."""
    return next(name for name, cuts in reversed(LP_CUTS.items()) if set(cuts) <= set(families))


def make_cell(
    instance: Instance, row: Row, settings: Settings, player: Player | None, arrivals: Any
) -> Cell:
    options = {**row.options, "seed": settings.seed}
    identity = {"instance": instance.fingerprint, "side": row.side, "name": row.name, **options}
    if arrivals is not None:
        identity["arrivals"] = hashlib.sha256(arrivals.tobytes()).hexdigest()
        options["arrivals"] = arrivals
    run: Callable[[], Outcome]
    if player:
        identity |= {"player": player.digest, "mask_discard": settings.mask_discard}
        run = partial(_player, player, instance, mask_discard=settings.mask_discard, **options)
    else:
        run = partial(_baseline if row.side == "agent" else _ceiling, row.name, instance, **options)
    return Cell(
        run if row.required else partial(_unless_refused, run), identity, row.cost, bool(player)
    )


def _unless_refused(run: Callable[[], Outcome]) -> Outcome:
    try:
        return run()
    except TooLargeError as error:
        return Outcome({"refused": str(error)})


def _baseline(
    name: str, instance: Instance, seed: int, budget: int | None = None, **scoring: Any
) -> Outcome:
    agent = make_agent(name, instance, seed, **({} if budget is None else {"budget": budget}))
    bound = {"bound": _bound_values(agent.bound)} if hasattr(agent, "bound") else {}
    score = obm_gym.evaluate(agent, instance, seed=seed, **scoring)
    return Outcome({**_score_values(score), **bound}, score.rewards)


def _player(player: Player, instance: Instance, **scoring: Any) -> Outcome:
    seed_generators(scoring["seed"])
    with files_read() as files, blame(player.name):
        score = obm_gym.evaluate(player.agent, instance, **scoring)
    return Outcome({**_score_values(score), "files": files}, score.rewards)


def _ceiling(name: str, instance: Instance, seed: int, **options: Any) -> Outcome:
    bound: Ceiling
    if name in LP_CUTS:
        bound = obm_gym.lp_bound(instance, LP_CUTS[name], **options)
    elif name == "offline":
        bound = obm_gym.offline_bound(instance, seed=seed, **options)
    elif name == "penalty":
        bound = obm_gym.penalty_bound(instance, seed=seed, **options)
    else:
        function = {"optimum": "optimum", "dynamic": "dynamic_bound", "groups": "group_bound"}[name]
        bound = getattr(obm_gym, function)(instance)
    return Outcome(_bound_values(bound), bound.rewards)


def _score_values(score: Evaluation) -> dict[str, Any]:
    return {
        "mean": score.mean,
        "stderr": finite(score.stderr),
        "kind": "exact" if score.exact else "sampled",
        "episodes": score.episodes,
        "invalid_actions": score.invalid_actions,
    }


def _bound_values(bound: Ceiling) -> dict[str, Any]:
    return {
        "value": bound.value,
        "stderr": finite(bound.stderr),
        "kind": bound.kind,
        "episodes": bound.episodes,
        "converged": getattr(bound, "converged", None),
    }


def as_evaluation(outcome: Outcome) -> Evaluation:
    values = outcome.values
    return Evaluation(
        mean=values["mean"],
        stderr=np.nan if values["stderr"] is None else values["stderr"],
        exact=values["kind"] == "exact",
        invalid_actions=values["invalid_actions"],
        rewards=outcome.rewards,
        z=np.empty(0),
    )


def as_ceiling(outcome: Outcome) -> Ceiling:
    values = outcome.values
    stderr = np.nan if values["stderr"] is None else values["stderr"]
    return Ceiling(
        value=values["value"], kind=values["kind"], stderr=stderr, rewards=outcome.rewards
    )


def ratio(top: Evaluation | Ceiling, bottom: Ceiling, paired: bool) -> tuple[float, float]:
    """top / bottom and its standard error. `paired` uses the episodes that both played."""
    mean, shared = top.mean if isinstance(top, Evaluation) else top.value, 0
    if paired:
        shared = min(top.episodes, bottom.episodes)
    base = float(bottom.rewards[:shared].mean()) if shared else bottom.value
    if base <= 0:
        return np.nan, np.nan
    if not shared:
        return mean / base, float(np.hypot(top.stderr, mean / base * bottom.stderr)) / base
    share = float(top.rewards[:shared].mean()) / base
    residuals = top.rewards[:shared] - share * bottom.rewards[:shared]
    return share, float(residuals.std(ddof=1)) / base / shared**0.5 if shared > 1 else np.nan
