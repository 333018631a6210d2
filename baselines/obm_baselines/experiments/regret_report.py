"""An agent's regret as a report."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from obm_baselines.experiments.reports import Report, describe
from obm_baselines.experiments.tables import Table, number
from obm_gym import Instance


def regret_report(name: str, instance: Instance, result: Any, seed: int) -> Report:
    """`result` is what `obm_gym.regret` returned. Steps count from 1 in tables and CSV."""
    types, actions = instance.impression_labels, (*instance.ad_labels, "(discard)")

    def parts(what: str, labels: Any, values: Any) -> Table:
        total = values.sum() or 1.0
        rows = [
            [str(k), number(v, 6), f"{v / total:.1%}"] for k, v in zip(labels, values, strict=True)
        ]
        return Table("", [what, "regret", "share"], rows, "lrr")

    mistakes = [
        [
            str(mistake.step + 1),
            types[mistake.impression],
            ", ".join(
                actions[ad] + (f" ({mistake.left[ad]:.10g})" if mistake.left else "")
                for ad in mistake.available
            ),
            actions[mistake.action],
            actions[mistake.best_action],
            *(number(value, 6) for value in (mistake.probability, mistake.loss, mistake.regret)),
        ]
        for mistake in result.mistakes
    ]
    headline = (
        f"{name} earns {number(result.value, 6)} and the optimum is {number(result.optimum, 6)}: "
        f"an exact gap of {number(round(result.gap, 12) + 0.0, 6)}."
    )
    columns = ["step", "type", "free ads", "took", "best", "chance", "loss", "regret"]
    tables = [
        Table(f"{instance.name}: {instance.describe()}", [], [], "", [headline]),
        parts("step", range(1, instance.horizon + 1), result.by_step),
        parts("type", types, result.by_impression),
        Table("The costliest decisions" if mistakes else "", columns, mistakes, "lllllrrr"),
    ]
    content = {
        "instance": describe(instance),
        "settings": {"agent": name, "seed": seed},
        "optimum": result.optimum,
        "value": result.value,
        "gap": result.gap,
        "by_step": result.by_step.tolist(),
        "by_impression": result.by_impression.tolist(),
        "mistakes": [asdict(mistake) | {"regret": mistake.regret} for mistake in result.mistakes],
    }
    records = [
        {"step": step, "impression": label, "regret": value}
        for step, row in enumerate(result.table.tolist(), 1)
        for label, value in zip(types, row, strict=True)
    ]
    return Report("regret", content, tables, records)
