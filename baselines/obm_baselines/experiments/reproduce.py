"""Tables 1 and 2 of the paper, computed afresh."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import obm_gym
from obm_baselines.agents import make_agent
from obm_baselines.experiments.reports import Report, Table
from obm_baselines.experiments.sweep import Cell, Outcome, Runner
from obm_gym import TooLargeError
from obm_gym.errors import whole_number
from obm_gym.evaluation.ratios import share

# The paper's ratios in the order of `COLUMNS`, and the deviations of its three random columns.
# None is a blank, or a row that Table 2 lacks.
RATIOS, DEVIATIONS = json.loads(Path(__file__).with_name("published.json").read_text()).values()
# Each column's table and spec. A spec with a seed is drawn many times.
COLUMNS = {
    "20-cycle": (1, "cycle:n=10"),
    "200-cycle": (1, "cycle:n=100"),
    "small": (1, "random:n=10,p=0.1,seed={}"),
    "large dense": (1, "random:n=100,p=0.1,seed={}"),
    "large sparse": (1, "random:n=100,p=0.025,seed={}"),
    **{f"{k}-regular": (2, f"regular:n=100,k={k}") for k in (3, 4, 5, 6)},
}
# Each bound's row, and the agent that solves that LP.
BOUNDS = {
    "(5)": "cover",
    "(5) + (6)": "probability",
    "(5) + (7)": "right-star",
    "(5) + (8)": "left-star",
    "(5) + (7) + (8)": None,
    "(5) + (9)": "subgraph",
}
POLICIES = {
    "Matching": "matching",
    "2-Matching": "two-matching",
    "(10)": "cover",
    "(11)": "probability",
    "(12)": "right-star",
    "(13)": "left-star",
    "(14)": "subgraph",
}
ROWS = (*BOUNDS, "Exp. Matching", "(1)", *POLICIES)
SMALL = 10  # ads, up to which the benchmark is the DP and policies are scored exactly


def published(row: str, index: int) -> tuple[float | None, float | None]:
    """The paper's ratio and standard deviation in the column at `index`, where it gives them."""
    ratio = RATIOS[row][index] if row in RATIOS else None
    return ratio, DEVIATIONS[row][index - 2] if row in DEVIATIONS and 2 <= index < 5 else None


@dataclass(frozen=True)
class Effort:
    graphs: dict[str, int]  # drawn for each random column
    episodes: int  # of a policy on one large random graph; a lone graph gets five times as many
    offline_episodes: int
    budget: int  # rounds of search for the subgraph cuts, the paper's (9)


# The paper draws 20 graphs for each column. We draw more small and sparse ones, because the mean of
# 20 moves by 0.005 or more from one draw to the next.
FULL = Effort({"small": 100, "large dense": 20, "large sparse": 100}, 10_000, 100_000, 40)
QUICK = Effort({"small": 20, "large dense": 3, "large sparse": 6}, 1000, 20_000, 8)


def _measure(spec: str, episodes: int, offline_episodes: int, budget: int, seed: int) -> Outcome:
    """Every row's ratio to the benchmark on one instance, with its standard error."""
    instance = obm_gym.load_instance(spec)
    small = instance.n_ads <= SMALL
    agents = {name: make_agent(name, instance) for name in {*POLICIES.values()} - {"subgraph"}}
    agents["subgraph"] = make_agent("subgraph", instance, budget=budget)
    stars = obm_gym.lp_bound(instance, ["right-star", "left-star"])
    figures = {row: agents[name].bound if name else stars for row, name in BOUNDS.items()}
    figures["Exp. Matching"] = obm_gym.offline_bound(instance, offline_episodes, seed)
    with suppress(TooLargeError):
        figures["(1)"] = obm_gym.optimum(instance)
    for row, name in POLICIES.items():
        figures[row] = obm_gym.evaluate(agents[name], instance, episodes, seed, exact=small)
    benchmark = figures["(1)" if small else "Exp. Matching"]
    ratios = {row: share(figure, benchmark, paired=True) for row, figure in figures.items()}
    return Outcome({"ratios": ratios, "converged": figures["(5) + (9)"].converged})


def reproduce(runner: Runner, quick: bool = False, seed: int = 0) -> Report:
    """Both tables. `seed` picks the random graphs and the episodes."""
    effort, seed = QUICK if quick else FULL, whole_number("The seed", seed)
    cells, columns = [], []
    for column, (_, spec) in COLUMNS.items():
        scale = 1 if column in effort.graphs else 5
        for k in range(effort.graphs.get(column, 1)):
            settings: dict[str, Any] = {
                "spec": spec.format(100 * seed + k),
                "episodes": effort.episodes * scale,
                "offline_episodes": effort.offline_episodes * scale,
                "budget": effort.budget,
                "seed": 100 * seed + k,  # so that the graphs' sampling errors are independent
            }
            cost = 0.3 if "n=100" not in spec else 5.0 * scale
            cells.append(Cell(partial(_measure, **settings), settings, cost))
            columns.append(column)
    outcomes = runner.run(cells, "instances")
    instances = [
        {"column": column, **cell.identity, **outcome.values}
        | {"fingerprint": obm_gym.load_instance(cell.identity["spec"]).fingerprint}
        for column, cell, outcome in zip(columns, cells, outcomes, strict=True)
    ]
    records = [_record(row, column, instances) for column in COLUMNS for row in ROWS]
    content = {
        "settings": {"quick": quick, "seed": seed, **asdict(effort)},
        "cells": records,
        "instances": instances,
    }
    return Report("reproduce", content, [_table(k, records) for k in (1, 2)], records)


def _record(row: str, column: str, instances: list[dict[str, Any]]) -> dict[str, Any]:
    results = [each for each in instances if each["column"] == column]
    record: dict[str, Any] = {"table": COLUMNS[column][0], "row": row, "column": column}
    record |= dict.fromkeys(("value", "stderr", "deviation", "converged"))
    if all(row in result["ratios"] for result in results):
        values, errors = np.array([result["ratios"][row] for result in results]).T
        record["value"] = float(np.exp(np.log(values).mean()))
        # The error from sampling episodes. The draw of the graphs shows in the deviation.
        relative = float(np.sqrt(((errors / values) ** 2).sum()))
        record["stderr"] = record["value"] * relative / len(values)
        record["deviation"] = float(values.std(ddof=1)) if len(values) > 1 else None
        if row == "(5) + (9)":
            record["converged"] = all(result["converged"] for result in results)
    record["paper"], record["paper_deviation"] = published(row, list(COLUMNS).index(column))
    return record | {"instances": len(results)}


def _table(table: int, records: list[dict[str, Any]]) -> Table:
    def text(value: float | None, deviation: float | None) -> str:
        spread = f" ({deviation:.3f})" if deviation else ""
        return "-" if value is None else f"{value:.4f}{spread}"

    own = [record for record in records if record["table"] == table]
    rows: dict[str, list[str]] = {row: [row] for row in ROWS}
    for record in own:
        mark = "*" if record["converged"] is False else ""
        rows[record["row"]].append(text(record["value"], record["deviation"]) + mark)
        rows[record["row"]].append(text(record["paper"], record["paper_deviation"]))
    names = dict.fromkeys(record["column"] for record in own)
    columns = ["", *(heading for name in names for heading in (name, "paper"))]
    notes = [
        f"The largest standard error from sampling is {max(r['stderr'] or 0 for r in own):.4f}. "
        "A * marks a valid ceiling from a search that is not proven to have converged."
    ]
    title = {
        1: "Table 1: geometric mean (standard deviation) of the ratio to the DP (20-cycle, small) "
        "or to the offline optimum",
        2: "Table 2: ratio to the offline optimum on k-regular graphs",
    }[table]
    return Table(title, columns, list(rows.values()), "l" * len(columns), notes)
