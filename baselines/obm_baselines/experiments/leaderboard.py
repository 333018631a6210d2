"""Agents scored against the ceilings, on one instance or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from obm_baselines.agents import AGENT_NAMES
from obm_baselines.experiments.plan import CEILINGS, Plan, Row, Settings, make_plan
from obm_baselines.experiments.players import Player, load_player
from obm_baselines.experiments.reports import describe, finite
from obm_baselines.experiments.rows import as_ceiling, as_evaluation, make_cell, ratio
from obm_baselines.experiments.sweep import Outcome, Runner
from obm_gym import Ceiling, Instance, certified_gap

Board = dict[str, Any]  # one instance's results, as they are stored in JSON


def leaderboards(
    instances: Sequence[Instance],
    settings: Settings,
    runner: Runner,
    *,
    players: Sequence[Player] = (),
    arrivals: np.ndarray | None = None,
) -> list[Board]:
    """Score every instance. `players` and recorded `arrivals` are for a single one."""
    references = [name for name in settings.named_agents if name not in AGENT_NAMES]
    plans, cells, places = [], [], []
    for k, instance in enumerate(instances):
        loaded = [load_player(reference, instance, settings.seed) for reference in references]
        own = {player.name: player for player in (*players, *loaded)}
        plan = make_plan(instance, settings, list(own.values()), arrivals is not None)
        plans.append(plan)
        for row in plan.rows:
            if row.side == "agent" or not plan.has("agent", CEILINGS[row.name][1]):
                player = own.get(row.name) if row.side == "agent" else None
                cells.append(make_cell(instance, row, settings, player, arrivals))
                places.append((k, row.side, row.name))
    outcomes = dict(zip(places, runner.run(cells, "rows"), strict=True))

    boards = []
    for k, (instance, plan) in enumerate(zip(instances, plans, strict=True)):
        found = []
        for row in plan.rows:
            outcome = outcomes.get((k, row.side, row.name))
            if outcome is None:  # a ceiling that its agent computed
                values = outcomes[k, "agent", CEILINGS[row.name][1] or ""].values
                outcome = Outcome(values.get("bound", values))
            if "refused" in outcome.values:
                plan.skip(row.side, row.name, outcome.values["refused"])
            else:
                found.append((row, outcome))
        boards.append(_board(instance, settings, plan, found, arrivals is not None))
    return boards


def _board(
    instance: Instance,
    settings: Settings,
    plan: Plan,
    found: list[tuple[Row, Outcome]],
    replayed: bool,
) -> Board:
    scores = {row.name: as_evaluation(outcome) for row, outcome in found if row.side == "agent"}
    bounds = {row.name: as_ceiling(outcome) for row, outcome in found if row.side == "ceiling"}
    tightest = min(bounds, key=lambda name: _rank(bounds[name]), default=None)

    def shares(name: str) -> dict[str, float | None]:
        result: dict[str, float | None] = {}
        for key, base in (("share", tightest), ("offline_share", "offline")):
            pair = (np.nan, np.nan)
            if base in bounds:
                pair = ratio(scores[name], bounds[base], paired=base == "offline")
            result[key], result[f"{key}_stderr"] = map(finite, pair)
        return result

    agents, ceilings = [], []
    for row, outcome in found:
        values = {k: v for k, v in outcome.values.items() if k not in ("bound", "files")}
        entry = {"name": row.name, **values, "options": row.options}
        if row.side == "agent":
            agents.append(entry | shares(row.name))
        else:
            ceilings.append(entry)
    gap = None
    if not replayed:
        interval = certified_gap(scores, bounds, settings.confidence)
        gap = asdict(interval) | {"high": finite(interval.high), "relative": interval.relative}
    return {
        "instance": describe(instance),
        "summary": instance.describe(),
        "replayed": replayed,
        "agents": sorted(agents, key=lambda a: -round(a["mean"] / instance.max_weight, 9)),
        "ceilings": sorted(ceilings, key=lambda ceiling: ceiling["value"]),
        "tightest": tightest,
        "gap": gap,
        "left_out": plan.left_out,
    }


def _rank(bound: Ceiling) -> tuple[bool, float]:
    """The optimum, if known. A sampled ceiling must beat the others by two standard errors."""
    return bound.kind != "exact", bound.value + 2 * np.nan_to_num(bound.stderr, nan=np.inf)
