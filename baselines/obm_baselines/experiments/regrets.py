"""What `obm-gym regret` compares with, for how long, and its report."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from obm_baselines.agents import BASELINES
from obm_baselines.experiments.leaderboard import leaderboards
from obm_baselines.experiments.plan import CORE_SECONDS_A_MINUTE, Plan, Settings
from obm_baselines.experiments.players import Player
from obm_baselines.experiments.reports import Report, Table, describe, finite, heading, number
from obm_baselines.experiments.sweep import Runner
from obm_gym import Instance
from obm_gym.core import FITTING_SEEDS
from obm_gym.evaluation.regret import ROLLOUT_STEPS, USUAL_EPISODES

SECONDS = 15  # of one core, for the trial that picks the reference, and again for the rollouts
MOST_ROWS, MOST_ADS = 30, 12  # in a printed table, and in one of its cells
_SIDES = ("step", "impression", "ad")


def strongest(instance: Instance, arrivals: Any, besides: str) -> str:
    """The baseline that earns the most in a short trial, on other episodes than the regret's."""
    trial = Settings(ceilings=[], truth=False, minutes=SECONDS / CORE_SECONDS_A_MINUTE)
    if not arrivals and besides != "optimal" and Plan(instance, trial).has("agent", "optimal"):
        return "optimal"
    episodes, _ = effort("learned", None, instance)  # the slowest, which must have its turn
    settings = replace(trial, seed=FITTING_SEEDS, only_strong=True, episodes=episodes)
    (board,) = leaderboards([(instance, arrivals)], settings, Runner(jobs=1))
    return next((row["name"] for row in board["agents"] if row["name"] != besides), besides)


def effort(name: str, reference: Any, instance: Instance) -> tuple[int, int]:
    """The episodes and the rollouts that the reference has time for."""
    known = BASELINES.get(name) or Player(name, reference, "")
    count = SECONDS / instance.horizon / known.decision_cost(instance)
    rollouts = max(min(count / 2, ROLLOUT_STEPS / instance.horizon), 100)  # each is played twice
    return int(np.clip(count / 10, 20, USUAL_EPISODES)), int(rollouts)


def regret_report(instance: Instance, result: Any, settings: dict[str, Any]) -> Report:
    """`result` is what `obm_gym.regret` returned. Steps count from 1 in tables and CSV."""
    types, actions = instance.impression_labels, (*instance.ad_labels, "(discard)")
    name, against, arrivals = settings["agent"], settings["against"], result.arrivals
    headline = (
        f"{name} earns {number(result.value, 6)} and the optimum is {number(result.optimum, 6)}: "
        f"an exact gap of {number(round(result.gap, 12) + 0.0, 6)}."
    )
    if against:
        headline = (
            f"{name} earns {number(result.value)} and the reference, {against}, earns "
            f"{number(result.optimum)}: a sampled gap of {number(result.gap)} ± "
            f"{number(finite(result.stderr))}."
        )
    elif arrivals and "bursts" in arrivals:
        headline += " That optimum is of an agent that sees the regime, so it is only a ceiling."
    steps, notes = range(1, len(result.by_step) + 1), [headline, *filter(None, [settings["why"]])]
    tables = [
        Table(heading(instance.name, instance.describe(), arrivals), [], [], "", notes),
        _parts(result, "step", "step", steps),
        _parts(result, "impression", "type", types),
        _parts(result, "ad", "ad taken", actions),
        _mistakes(result, types, actions),
    ]
    splits = [f"by_{side}{more}" for side in _SIDES for more in ("", "_stderr")]
    content = {
        "instance": describe(instance),
        "arrivals": arrivals,
        "settings": settings,
        **{key: getattr(result, key) for key in ("optimum", "value", "gap", "episodes")},
        "stderr": finite(result.stderr),
        **{key: list(map(finite, getattr(result, key))) for key in splits},
        "mistakes": [
            asdict(each) | {"regret": each.regret, "stderr": finite(each.stderr)}
            for each in result.mistakes
        ],
    }
    # A sampled table may be huge, and mostly 0.
    cells = np.argwhere(((table := result.table) != 0) | (not against)).tolist()
    records = [
        {"step": t + 1, "impression": types[i], "regret": table.item(t, i), "arrivals": arrivals}
        for t, i in cells
    ]
    return Report("regret", content, tables, records)


def _with_error(result: Any, value: float, error: float) -> str:
    return f"{number(value)} ± {number(finite(error))}" if result.episodes else number(value, 6)


def _notes(result: Any) -> list[str]:
    caption = f"Each ± is one standard error, over {result.episodes:,} episodes that both played."
    return [caption] if result.episodes else []


def _parts(result: Any, side: str, what: str, labels: Any) -> Table:
    values, errors = getattr(result, f"by_{side}"), getattr(result, f"by_{side}_stderr")
    total, shown, notes = values.sum() or 1.0, np.arange(len(values)), _notes(result)
    if result.episodes and len(values) > MOST_ROWS:
        shown = np.argsort(-values, kind="stable")[: MOST_ROWS // 3]
        notes.append(f"These are the largest of {len(values):,}. The JSON format has them all.")
    regrets = {k: _with_error(result, values[k], errors[k]) for k in shown}
    rows = [[str(labels[k]), regrets[k], f"{values[k] / total:.1%}"] for k in shown]
    return Table("", [what, "regret", "share"], rows, "lrr", notes)


def _mistakes(result: Any, types: Any, actions: Any) -> Table:
    def free(mistake: Any) -> str:
        if result.episodes and len(mistake.available) > MOST_ADS:
            return f"{len(mistake.available):,} ads"
        left = mistake.left
        amounts = [f" ({left[j]:.10g})" if left else "" for j in range(len(actions) - 1)]
        return ", ".join(actions[j] + amounts[j] for j in mistake.available)

    rows = []
    for each in result.mistakes:
        state = [str(each.step + 1), types[each.impression], free(each)]
        figures = number(each.probability, 6), number(each.loss, 6)
        regret = _with_error(result, each.regret, each.stderr)
        rows.append([*state, actions[each.action], actions[each.best_action], *figures, regret])
    columns, notes = ["step", "type", "free ads", "took", "best", "chance", "loss", "regret"], []
    if result.episodes and not rows:
        notes = ["No single choice loses more than twice its error. More --episodes may show one."]
    elif result.episodes:
        columns[4:6] = "better", "an episode"
        pooled = "A row pools every such choice. Its step and free ads are the costliest one's."
        notes = [*_notes(result), pooled]
    return Table("The costliest decisions" if rows else "", columns, rows, "lllllrrr", notes)
