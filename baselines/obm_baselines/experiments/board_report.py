"""Leaderboards as reports."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from obm_baselines.agents import BASELINES
from obm_baselines.experiments.leaderboard import Board
from obm_baselines.experiments.plan import TOLD, Settings
from obm_baselines.experiments.reports import Report, Table, heading, number
from obm_gym.ceilings.table import CEILINGS
from obm_gym.errors import counted

_NOT_IN_CSV = ("options", "by_member")
CAPTION = (
    "Each ± is one standard error, enlarged where a rare episode or graph may have been missed."
)


def board_report(
    command: str, boards: Sequence[Board], settings: Settings, brief: bool = False
) -> Report:
    """Each board's tables, then a summary if there are several. `brief` keeps only that."""
    tables = []
    for board in () if brief else boards:
        title = heading(board["instance"]["name"], board["summary"], board["arrivals"])
        if command != "solve" and board["agents"]:
            tables.append(_agents(board, title, settings.ratios))
            title = ""
        ceilings = _ceilings(board, title, command)
        if ceilings.title or ceilings.rows or ceilings.notes:
            tables.append(ceilings)
    if len(boards) > 1 or brief:
        tables += _summary(boards, brief)
    records = [
        {"instance": board["instance"]["name"], "side": side[:-1]}
        | {"value" if k == "mean" else k: v for k, v in row.items() if k not in _NOT_IN_CSV}
        | {"seed": settings.seed, "fingerprint": board["instance"]["fingerprint"]}
        | {"arrivals": board["arrivals"]}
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


def _folded(names: Sequence[str]) -> list[str]:
    note = f"greedy's row also stands for {', '.join(names)}: the same rule here."
    return [note] if names else []


def _agents(board: Board, title: str, ratios: bool) -> Table:
    shares = {"share": board["tightest"]} if board["tightest"] else {}
    if board["tightest"] != "offline" and any(c["name"] == "offline" for c in board["ceilings"]):
        shares["offline_share"] = "offline"
    rows, notes = [], _folded(board["same_as_greedy"])
    for row in board["agents"]:
        if (name := row["name"]) in board["same_as_greedy"]:
            continue
        episodes = f"{row['episodes']:,}" if row["episodes"] else "exact"
        cells = [_share(row, key) for key in shares]
        if ratios:
            cells += [_share(row, "mean_of_ratios"), number(row["worst_ratio"])]
        rows.append([name, number(row["mean"]), _error(row), episodes, *cells, row["knows"] or "-"])
        if count := row["invalid_actions"]:
            per = "" if row["episodes"] else " an episode"
            notes.append(f"{name} took {count:,.6g} invalid actions{per}, which count as discards.")
        if "note" in row:
            notes.append(f"{name} is sampled, because {row['note']}.")
        if "told" in row:
            notes.append(
                f"{name} is no real agent. It is {row['baseline']}, the best of "
                f"{row['candidates']} when told {row['told']}. Compare it by its paired share."
            )
        if row.get("kept"):
            notes.append(f"On the forecast, {row['baseline']} earns {_share(row, 'kept')} as much.")
    if any("±" in cell for row in rows for cell in row):
        notes.append(CAPTION)
    if "members" in board["instance"]:
        notes.append("Errors are taken across the graphs, even where each graph's score is exact.")
    # An agent may have the same name as a ceiling.
    columns = [f"of {of} bound" if of in BASELINES else f"of {of}" for of in shares.values()]
    if ratios:
        columns += ["mean of ratios", "worst ratio"]
    columns = ["agent", "mean", "error", "episodes", *columns, "knows"]
    return Table(title, columns, rows, "lrrr".ljust(len(columns), "l"), notes)


def _ceilings(board: Board, title: str, command: str) -> Table:
    rows = []
    for row in board["ceilings"]:
        kind = row["kind"] + ("; more search may lower it" if row["converged"] is False else "")
        if row["episodes"]:
            sample = f"sampled, {counted(row['episodes'], 'episode')}"
            kind = "of the log" if board["replayed"] else sample
        method = CEILINGS[row["name"]].summary
        if row["name"] == "offline" and "budgets" in board["instance"]["extensions"]:
            method = "LP relaxation of the best matching in hindsight"
        if (row["name"], row["kind"]) == ("optimum", "proven"):
            method += " for an agent that sees the regime"
        rows.append([row["name"], number(row["value"]), _error(row), kind, method])
    notes = _interval(board) + _left_out(board["left_out"], command)
    if any(row[2] for row in rows):
        notes.append(CAPTION)
    if board["caveat"]:
        notes.append(board["caveat"])
    return Table(title, ["ceiling", "value", "error", "kind", "method"], rows, "lrrll", notes)


def _interval(board: Board) -> list[str]:
    if (gap := board["gap"]) is None or gap["high"] is None:
        return []
    family = "members" in board["instance"]
    what = "The mean optimum of these instances" if family else "The optimum"
    if board["arrivals"]:
        what += ", for an agent that knows the process,"
    if any(row["kind"] == "exact" for row in board["ceilings"]):
        return [f"{what} is {number(gap['high'], 6)}, exactly."]
    sure = "certainty" if gap["confidence"] == 1 else f"{100 * gap['confidence']:g}% confidence"
    agent = f"agent {gap['agent']}" if gap["agent"] else "no agent"
    return [
        f"{what} lies from {number(gap['low'])} ({agent}) to {number(gap['high'])} "
        f"(ceiling {gap['ceiling']}), a gap of {gap['relative']:.2%}, with {sure}."
    ]


def _left_out(entries: Sequence[dict[str, str]], command: str) -> list[str]:
    """A note for each reason, with the rows that it kept out."""
    reasons: dict[str, dict[str, list[str]]] = {}
    for entry in entries:
        if command != "solve" or entry["side"] == "ceiling":
            sides = reasons.setdefault(entry["reason"], {})
            sides.setdefault(entry["side"], []).append(entry["name"])
    notes = []
    for reason, sides in reasons.items():
        plurals = {side + "s" * (len(sides[side]) > 1): sides[side] for side in sorted(sides)}
        what = "; ".join(f"{side} {', '.join(names)}" for side, names in plurals.items())
        flags = " ".join(f"--{side}s all" for side in sorted(sides))
        flags = flags if command != "train" else f"bench {flags}"
        usual = {
            "time": f"Left out for time: {what}. Ask with {flags}, by name, or more --minutes.",
            "known": f"Left out, since the optimum is known: {what}. Ask with {flags}.",
        }
        notes.append(usual.get(reason, f"Left out: {what}. {reason}"))
    return notes


def _summary(boards: Sequence[Board], alone: bool) -> list[Table]:
    names = [board["instance"]["name"] for board in boards]
    processes = [board["arrivals"] or "as forecast" for board in boards]
    differ = any(board["arrivals"] for board in boards)
    bounded = any(board["tightest"] for board in boards)
    key, error = ("share", "share_stderr") if bounded else ("mean", "error")
    by_agent: dict[str, list[str]] = {}
    intervals, largest = [], 0.0
    for k, board in enumerate(boards):
        for row in board["agents"]:
            share = "-" if row[key] is None else f"{row[key]:.3f}"
            by_agent.setdefault(row["name"], ["-"] * len(boards))[k] = share
            largest = max(largest, row[error] or 0)
        if (gap := board["gap"]) and gap["high"] is not None:
            ends = [number(gap["low"]), number(gap["high"]), f"{gap['relative']:.2%}"]
            whose = [gap["agent"] or "-", gap["ceiling"], f"{gap['confidence']:g}"]
            intervals.append([f"{names[k]}, {processes[k]}" if differ else names[k], *ends, *whose])
    folded = [name for name in by_agent if all(name in each["same_as_greedy"] for each in boards)]
    rows = [[name, *cells] for name, cells in sorted(by_agent.items()) if name not in folded]
    notes = _folded(folded)
    if differ:  # an instance's name stands once, above all its processes
        rows.insert(0, ["(arrivals)", *processes])
        names = [name if name not in names[:k] else "" for k, name in enumerate(names)]
    if largest:
        notes.append(f"The largest standard error of a {key} is {largest:.4f}.")
    if alone:  # otherwise each board's own table has it
        if TOLD in by_agent:
            notes.append(f"{TOLD} is no real agent, but the best baseline made for what arrives.")
        notes += [f"{b['instance']['name']}: {b['caveat']}" for b in boards if b["caveat"]]
    title = "Share of the tightest ceiling" if bounded else "Mean reward"
    tables = [Table(title, ["agent", *names], rows, "l" + "r" * len(boards), notes)]
    if intervals:
        columns = ["instance", "from", "to", "gap", "agent", "ceiling", "confidence"]
        tables.append(Table("Where the optimum lies", columns, intervals, "lrrrllr"))
    return tables
