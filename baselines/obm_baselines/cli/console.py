"""What the commands share as they run. Results go to standard output, the rest to stderr."""

import os
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from obm_baselines.agents import BASELINES, make_agent
from obm_baselines.cli.options import OneAgent, Output, Problems, Reading
from obm_baselines.experiments import reports
from obm_baselines.experiments.board_report import board_report
from obm_baselines.experiments.leaderboard import Board, leaderboards
from obm_baselines.experiments.players import blame, load_player
from obm_baselines.experiments.settings import Running
from obm_baselines.experiments.sweep import Runner
from obm_gym import Instance, ReadingWarning, RecordedArrivals, load_instance, report_progress
from obm_gym.core.suites import suite
from obm_gym.errors import one_of, positive_number, printable
from obm_gym.readers.loading import load_family, load_instance_or_family
from obm_gym.readers.logs import read_noted_arrivals
from obm_gym.storage import check_output

QUIET_SECONDS = 5  # between lines of progress, where stderr is not a terminal


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"Warning: {text}")


def read(source: str, reading: Reading, families: bool = False, replay: bool = False) -> Any:
    """Load an instance, or with `families` maybe one of those, and say what was assumed."""
    options = asdict(reading)
    load: Any = load_instance_or_family if families else load_instance
    with warnings.catch_warnings(record=True, action="always", category=ReadingWarning) as caught:
        instance = load(source, format=options.pop("input_format"), **options)
    warned = dict.fromkeys(str(warning.message) for warning in caught)
    say(f"Read {instance.name}: {instance.describe()}")
    for note in instance.notes:
        if not any(text.endswith(note) for text in warned):  # a note that is a warning comes below
            say(f"  {note}")
    stocked = reading.capacities or reading.budgets
    chosen = reading.horizon or reading.periods or reading.log or replay  # a log has its own note
    if stocked and not chosen and instance.horizon == instance.n_impressions:
        say(f"  The horizon is {instance.horizon:,}, the number of types. Set it with --horizon.")
    for text in warned:
        warn(text)
    return instance


def read_log(log: Any, instance: Instance, reading: Reading) -> tuple[Any, list[str]]:
    """A log's types in order, and what was assumed, which is also said."""
    types, notes = read_noted_arrivals(log, instance, **reading.log_options())
    for note in notes:
        say(f"  {note}")
    return types, notes


def read_pairs(sources: list[str], what: Problems, reading: Reading) -> list[tuple[Any, Any]]:
    """Each instance or family with each process of --arrivals, or else with its suite's own."""
    if what.replay:
        if what.suite or what.arrivals or len(sources) > 1:
            raise ValueError("--replay takes one instance, and no --arrivals.")
        return [_replayed(sources[0], what, reading)]
    if what.hide_length or what.scale_supply is not None:
        raise ValueError("--hide-length and --scale-supply need --replay.")
    pairs: list[Any] = [(read(source, reading, families=True), None) for source in sources]
    for name, (spec, own) in (suite(what.suite, arrivals=True) if what.suite else {}).items():
        pairs.append((read(spec, reading).replace(name=name), own))
    if what.together:
        if any(own for _, own in pairs):
            raise ValueError(
                "This suite gives each instance its own arrivals. Leave out --together."
            )
        pairs = [(together([problem for problem, _ in pairs]), None)]
    asked = [spec for text in what.arrivals or () for spec in _each_spec(text)]
    return [(problem, spec) for problem, own in pairs for spec in asked or [own]]


def _each_spec(text: str) -> list[str]:
    """A spec for each listed value: "shift:sigma=0,1" is "shift:sigma=0" and "shift:sigma=1"."""
    kind, colon, rest = text.partition(":")
    settings = [each.partition("=") for each in re.split(",(?=[^,]*=)", rest)]
    choices = [[key + sign + one for one in values.split(",")] for key, sign, values in settings]
    return [kind + colon + ",".join(chosen) for chosen in product(*choices)]


def _replayed(source: str, what: Problems, reading: Reading) -> tuple[Any, Any]:
    """The instance that agents are told of, and the log cut into episodes."""
    instance = read(source, reading.beside_replay(), replay=not what.hide_length)
    types, notes = read_log(what.replay, instance, reading)
    steps = len(types) if what.hide_length else reading.horizon or len(types)
    count, rest = divmod(len(types), steps)
    if not count:
        raise ValueError(f"The log has {len(types):,} arrivals, fewer than --horizon.")
    changes, note = {}, f"Replayed {len(types):,} arrivals as {count:,} x {steps:,} steps, "
    if what.hide_length:
        note += f"while agents are told {instance.horizon:,}."
    else:
        changes["horizon"] = steps
        note += f"the new horizon, leaving out the last {rest:,}." if rest else "the new horizon."
    if what.scale_supply is not None:
        scale = positive_number("--scale-supply", what.scale_supply)
        if instance.budgets is not None:
            changes["budgets"] = instance.budgets * scale
        elif instance.capacities is not None:
            changes["capacities"] = (instance.capacities * scale + 0.5) // 1
        else:
            raise ValueError("Each ad has one use. --scale-supply needs --capacities or --budgets.")
        note += f" Each ad has {scale:g} times its supply."
    say(f"  {note}")
    instance = instance.replace(**changes, notes=(*instance.notes, *notes, note))
    return instance, RecordedArrivals(types[: count * steps].reshape(count, steps))


def together(problems: list[Any]) -> Any:
    """One family of all those instances and families, or the only one."""
    return problems[0] if len(problems) == 1 else load_family(problems)


def agent_for(name: str, problem: Any, seed: int, **options: Any) -> Any:
    """A baseline, or the user's own agent."""
    if name in BASELINES:
        return make_agent(name, problem, seed, **options)
    return load_player(name, problem, seed).agent


@contextmanager
def playing(who: OneAgent, instance: Instance) -> Iterator[Any]:
    """The agent. While it is in use, progress is shown, and an error in its code is bad input."""
    with progress():
        agent = agent_for(who.agent, instance, who.seed)
        with nullcontext() if who.agent in BASELINES.built_in else blame(who.agent):
            yield agent


def check_targets(
    out: Output, reading: Reading, sources: Iterable[Any], others: Any = (), figure: Any = None
) -> None:
    """Refuse, before any work, a bad format, or a path that is unwritable or is in use."""
    one_of("format", out.format or "table", reports.FORMATS)
    for path in out.output or ():
        if not out.format:
            one_of("output suffix", path.suffix.lower(), reports.SUFFIXES)
    if figure:
        reports.check_figure_path(figure)
    inputs = filter(None, [*sources, *reading.files()])
    used = {Path(os.path.realpath(source)) for source in inputs if os.path.isfile(source)}
    for path in filter(None, [*(out.output or ()), *others, figure]):
        if (target := check_output(path)) in used:
            raise ValueError(f"{str(path)!r} is also an input or another output. Rename it.")
        used.add(target)


def emit(report: reports.Report, out: Output) -> None:
    """Write the report's files, and print it."""
    invocation = {"arguments": sys.argv[1:]}
    try:
        for path in out.output or ():
            format = reports.SUFFIXES.get(path.suffix.lower()) or out.format or "table"
            reports.write_text(path, report.render(format, invocation))
    finally:  # a full disk must not lose the result
        try:
            print(report.render(out.format or "table", invocation), end="", flush=True)
        except OSError as error:
            raise OSError(error.errno, error.strerror, "standard output") from None


def show_boards(command: str, pairs: Any, settings: Any, running: Running, out: Any) -> list[Board]:
    """Score each instance under its arrivals, and report."""
    with progress():
        boards = leaderboards(pairs, settings, Runner(**asdict(running)), warn=warn)
    emit(board_report(command, boards, settings, getattr(out, "summary", False)), out)
    return boards


@contextmanager
def progress() -> Iterator[Any]:
    """Show progress on stderr, and keep what users' agents print out of the results."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    plain, last, tasks = not sys.stderr.isatty(), time.monotonic(), dict[str, Any]()
    bars = Progress(*columns, console=Console(stderr=True), transient=True, disable=plain)

    def reporter(what: str, done: int, total: int | None) -> None:
        nonlocal last
        if what not in tasks:
            tasks[what] = bars.add_task(what, total=total)
        while (inner := next(reversed(tasks))) != what:  # work within this one has ended
            bars.remove_task(tasks.pop(inner))
        bars.update(tasks[what], completed=done, total=total)
        if plain and time.monotonic() - last > QUIET_SECONDS:
            last = time.monotonic()
            say(f"Working on {what}: {done:,}{f' of {total:,}' if total else ''} done")

    with bars, report_progress(reporter), redirect_stdout(sys.stderr):
        yield reporter
