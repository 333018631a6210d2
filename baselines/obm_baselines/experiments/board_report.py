"""Leaderboards as reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from obm_baselines.agents import AGENT_NAMES
from obm_baselines.experiments.leaderboard import Board
from obm_baselines.experiments.plan import Settings
from obm_baselines.experiments.reports import Report
from obm_baselines.experiments.tables import Table, number
from obm_gym.ceilings.table import CEILINGS


def board_report(
    command: str, boards: Sequence[Board], settings: Settings, brief: bool = False
) -> Report:
    """Each board's tables, then a summary if there are several. `brief` keeps only that."""
    tables = []
    for board in () if brief else boards:
        title = f"{board['instance']['name']}: {board['summary']}"
        if command != "solve" and board["agents"]:
            tables.append(_agents(board, title, settings.ratios))
            title = ""
        ceilings = _ceilings(board, title, command)
        tables += [ceilings] if ceilings.title or ceilings.rows or ceilings.notes else []
    if len(boards) > 1 or brief:
        tables += _summary(boards)
    records = [
        {
            "instance": board["instance"]["name"],
            "side": side[:-1],
            **{
                "value" if k == "mean" else k: v
                for k, v in row.items()
                if k not in ("options", "by_member")
            },
            "seed": settings.seed,
            "fingerprint": board["instance"]["fingerprint"],
        }
        for board in boards
        for side in ("agents", "ceilings")
        for row in board[side]
    ]
    return Report(command, {"settings": asdict(settings), "results": boards}, tables, records)


def _error(row: dict[str, Any]) -> str:
    return f"± {number(row['error'])}" if row["error"] or row["episodes"] > 1 else ""


def _share(row: dict[str, Any], key: str) -> str:
    error = row[f"{key}_stderr"]
    return number(row[key]) + (f" ± {max(error, 1e-4):.4f}" if (error or 0) > 1e-12 else "")


def _agents(board: Board, title: str, ratios: bool) -> Table:
    shares = {"share": board["tightest"]} if board["tightest"] else {}
    if board["tightest"] != "offline" and any(c["name"] == "offline" for c in board["ceilings"]):
        shares["offline_share"] = "offline"
    rows = [
        [row["name"], number(row["mean"]), _error(row)]
        + [f"{row['episodes']:,}" if row["episodes"] else "exact"]
        + [_share(row, key) for key in shares]
        + ([_share(row, "mean_of_ratios"), number(row["worst_ratio"])] if ratios else [])
        + [row["knows"] or "-"]
        for row in board["agents"]
    ]
    notes = [
        f"{row['name']} took {row['invalid_actions']:,.6g} invalid actions"
        f"{'' if row['episodes'] else ' an episode'}, which count as discards."
        for row in board["agents"]
        if row["invalid_actions"]
    ]
    notes += [
        f"{row['name']} is sampled, because {row['note']}."
        for row in board["agents"]
        if "note" in row
    ]
    if "members" in board["instance"]:
        notes.append("Errors are taken across the graphs, even where each graph's score is exact.")
    # An agent may have the same name as a ceiling.
    bases = [f"{name} bound" if name in AGENT_NAMES else name for name in shares.values()]
    columns = ["agent", "mean", "error", "episodes", *(f"of {name}" for name in bases)]
    columns += [*["mean of ratios", "worst ratio"] * ratios, "knows"]
    return Table(title, columns, rows, "lrrr".ljust(len(columns), "l"), notes)


def _ceilings(board: Board, title: str, command: str) -> Table:
    rows = []
    for row in board["ceilings"]:
        kind = row["kind"] + ("; more search may lower it" if row["converged"] is False else "")
        if row["episodes"]:
            kind = "of the log" if board["replayed"] else f"sampled, {row['episodes']:,} episodes"
        method = CEILINGS[row["name"]].summary
        if row["name"] == "offline" and "budgets" in board["instance"]["extensions"]:
            method = "LP relaxation of the best matching in hindsight"
        rows.append([row["name"], number(row["value"]), _error(row), kind, method])
    notes = _interval(board["gap"], "members" in board["instance"]) + _left_out(
        board["left_out"], command
    )
    return Table(title, ["ceiling", "value", "error", "kind", "method"], rows, "lrrll", notes)


def _interval(gap: dict[str, Any] | None, family: bool) -> list[str]:
    if gap is None or gap["high"] is None:
        return []
    what = "The mean optimum of these instances" if family else "The optimum"
    if gap["ceiling"] == "optimum":
        return [f"{what} is {number(gap['high'], 6)}, exactly."]
    sure = "certainty" if gap["confidence"] == 1 else f"{100 * gap['confidence']:g}% confidence"
    agent = f"agent {gap['agent']}" if gap["agent"] else "no agent"
    return [
        f"{what} lies from {number(gap['low'])} ({agent}) to {number(gap['high'])} "
        f"(ceiling {gap['ceiling']}), a gap of {gap['relative']:.2%}, with {sure}."
    ]


def _left_out(entries: Sequence[dict[str, str]], command: str) -> list[str]:
    if command == "solve":
        entries = [entry for entry in entries if entry["side"] == "ceiling"]
    notes = []
    for reason in dict.fromkeys(entry["reason"] for entry in entries):
        sides = {
            side: names
            for side in ("agent", "ceiling")
            if (names := [e["name"] for e in entries if (e["side"], e["reason"]) == (side, reason)])
        }
        what = "; ".join(
            f"{side}{'s' * (len(names) > 1)} {', '.join(names)}" for side, names in sides.items()
        )
        flags = " ".join(f"--{side}s all" for side in sides)
        flags = flags if command != "train" else f"bench {flags}"
        notes.append(
            {
                "time": f"Left out for time: {what}. Ask with {flags}, by name, or more --minutes.",
                "known": f"Left out, since the optimum is known: {what}. Ask with {flags}.",
            }.get(reason, f"Left out: {what}. {reason}")
        )
    return notes


def _summary(boards: Sequence[Board]) -> list[Table]:
    names = [board["instance"]["name"] for board in boards]
    bounded = any(board["tightest"] for board in boards)
    key, error = ("share", "share_stderr") if bounded else ("mean", "error")
    by_agent: dict[str, list[str]] = {}
    for k, board in enumerate(boards):
        for row in board["agents"]:
            share = "-" if row[key] is None else f"{row[key]:.3f}"
            by_agent.setdefault(row["name"], ["-"] * len(boards))[k] = share
    errors = [row[error] or 0 for board in boards for row in board["agents"]]
    shares = Table(
        "Share of the tightest ceiling" if bounded else "Mean reward",
        ["agent", *names],
        [[name, *cells] for name, cells in sorted(by_agent.items())],
        "l" + "r" * len(boards),
        [f"The largest standard error of a {key} is {max(errors):.4f}."] if any(errors) else [],
    )
    rows = []
    for name, board in zip(names, boards, strict=True):
        if (gap := board["gap"]) and gap["high"] is not None:
            ends = [number(gap["low"]), number(gap["high"]), f"{gap['relative']:.2%}"]
            rows.append(
                [name, *ends, gap["agent"] or "-", gap["ceiling"], f"{gap['confidence']:g}"]
            )
    columns = ["instance", "from", "to", "gap", "agent", "ceiling", "confidence"]
    if not rows:
        return [shares]
    return [shares, Table("Where the optimum lies", columns, rows, "lrrrllr")]
