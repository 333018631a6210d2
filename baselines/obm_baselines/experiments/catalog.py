"""The tables of baselines and ceilings, as a report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from obm_baselines.agents import BASELINES
from obm_baselines.experiments.reports import Report
from obm_baselines.experiments.tables import Table
from obm_gym.ceilings.table import CEILINGS
from obm_gym.methods import EVERYTHING, Method


def catalog() -> Report:
    """What each is, where it is valid, and whom to credit."""
    sides = {
        "agent": _records(BASELINES.values(), ("knows", "supports", "options", "source")),
        "ceiling": _records(CEILINGS.values(), ("supports", "source")),
    }
    tables = []
    for side, records in sides.items():
        columns = [side, *list(records[0])[1:]]
        rows = [list(record.values()) for record in records]
        tables.append(Table("", columns, rows, "l" * len(columns)))
    flat = [{"side": side, **record} for side, records in sides.items() for record in records]
    return Report("list", {f"{side}s": records for side, records in sides.items()}, tables, flat)


def _records(methods: Iterable[Method], facts: tuple[str, ...]) -> list[dict[str, str]]:
    def text(value: Any) -> str:
        joined = value if isinstance(value, str) else ", ".join(value)
        return "all" if value == EVERYTHING else joined or "-"

    return [{k: text(getattr(each, k)) for k in ("name", "summary", *facts)} for each in methods]
