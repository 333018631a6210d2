"""The results that are no leaderboard: a worst case, the methods, and an LP's solution."""

import json
from collections.abc import Collection
from itertools import groupby
from typing import Any

from obm_baselines.agents import BASELINES
from obm_baselines.experiments.reports import Report, Table, as_csv, describe, number
from obm_gym import Instance
from obm_gym.ceilings.table import CEILINGS, LP_CUTS


def worst_report(instance: Instance, found: Any, settings: dict[str, Any]) -> Report:
    """`found` is what `obm_gym.worst_case` returned. In the table, a run of one type is one row."""
    labels = (*instance.impression_labels, "(nothing)")
    sequence, rows, last = [labels[i] for i in found.arrivals], [], 0
    for label, run in groupby(sequence):
        first, last = last + 1, last + len(list(run))
        rows.append([str(first) if first == last else f"{first} to {last}", label])
    error = f" ± {number(found.stderr)}" if found.stderr else ""
    offline = "offline optimum" if instance.budgets is None else "offline LP"
    some = "A worse {} may exist: not all were tried."
    covered = "Every {} was covered." if found.exact else some
    notes = [
        f"On these arrivals, {settings['agent']} earns {number(found.ratio)}{error} of the "
        f"{offline}, which is {number(found.offline)}.",
        covered.format("order of these types" if settings["types"] else "sequence"),
    ]
    table = Table(f"{instance.name}: {instance.describe()}", ["steps", "type"], rows, "rl", notes)
    figures = {key: getattr(found, key) for key in ("ratio", "stderr", "exact", "offline")}
    content = {"instance": describe(instance), "settings": settings, **figures}
    content |= {"sequence": sequence, "types": found.arrivals.tolist()}
    records = [{"step": k, "impression": label, **figures} for k, label in enumerate(sequence, 1)]
    return Report("worst", content, [table], records)


def catalog() -> Report:
    """What each is, where it is valid, and whom to credit."""
    content, tables, flat = {}, [], []
    for side, registry, facts in (
        ("agent", BASELINES, ("summary", "knows", "supports", "options", "source")),
        ("ceiling", CEILINGS, ("summary", "supports", "source")),
    ):
        rows = [[name, *(_text(getattr(registry[name], k)) for k in facts)] for name in registry]
        tables.append(Table("", [side, *facts], rows, "l" * len(rows[0])))
        content[f"{side}s"] = [dict(zip(("name", *facts), row, strict=True)) for row in rows]
        flat += [{"side": side, **record} for record in content[f"{side}s"]]
    return Report("list", content, tables, flat)


def _text(fact: str | tuple[str, ...]) -> str:
    return (fact if isinstance(fact, str) else ", ".join(fact)) or "-"


def lp_name(kinds: Collection[str]) -> str:
    """The ceiling with these kinds of cut. Subgraphs imply stars, and either star implies edges."""
    return next(name for name, cuts in reversed(LP_CUTS.items()) if set(cuts) <= set(kinds))


def trace_csv(traces: dict[str, Any]) -> str:
    """The agents' traces, one after another. None and NaN become empty cells."""
    rows = (
        (name, *(None if cell != cell else cell for cell in row))
        for name, columns in traces.items()
        for row in zip(*(column.tolist() for column in columns.values()), strict=True)
    )
    return as_csv(["agent", *next(iter(traces.values()), ())], rows)


def z_csv(instance: Instance, bound: Any) -> str:
    """A row for each edge, with how often the LP matches it."""
    types, ads = instance.impression_labels, instance.ad_labels
    columns = (instance.edge_impressions, instance.edge_ads, instance.edge_weights, bound.z)
    edges = zip(*(column.tolist() for column in columns), strict=True)
    rows = ((types[i], ads[j], w, z) for i, j, w, z in edges)
    return as_csv(["impression", "ad", "weight", "z"], rows)


def prices_csv(instance: Instance, bound: Any) -> str:
    """A row for each type's and each ad's constraint, and for each cut with a price.

    The sum of limit times price is the LP's value. A cut's sets of labels are JSON lists.
    """
    types, ads = instance.impression_labels, instance.ad_labels
    arrivals = instance.law.expected().tolist()
    stock = instance.budgets if instance.capacities is None else instance.capacities
    room = [1.0] * len(ads) if stock is None else stock.tolist()
    q, r = bound.impression_prices.tolist(), bound.ad_prices.tolist()
    rows: list[Any] = [("impression", types[i], "", arrivals[i], q[i]) for i in range(len(q))]
    rows += [("ad", "", *row) for row in zip(ads, room, r, strict=True)]
    for cut in bound.cuts:
        sets = ([types[i] for i in cut.impressions], [ads[j] for j in cut.ads])
        listed = (json.dumps(labels, ensure_ascii=False) for labels in sets)
        rows.append((cut.family, *listed, cut.limit, cut.price))
    return as_csv(["family", "impressions", "ads", "limit", "price"], rows)
