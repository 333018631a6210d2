"""The commands, apart from train, study and regret."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from obm_baselines.cli import options
from obm_baselines.cli.deferred import console, listings, obm_gym, plan, players, plots, reports
from obm_baselines.cli.options import DEFAULT_INSTANCE, OneAgent, Output, Reading
from obm_baselines.experiments.settings import Planning, Playing, Running, names

EPISODE = Path("episode.gif")
TRACED_EPISODES = 20
_WITH_SCARCITY = OneAgent(agent="scarcity")
# The baselines that a picture shows unless --agents picks them. All would be too many to read.
DRAWN = names("learned,adaptive,dynamic,resolve,scarcity,mirror-descent,msvv,greedy,ranking")


@dataclass(frozen=True)
class Shown(Output):
    """What `bench` prints and draws."""

    summary: Annotated[bool, "Print only the summary tables."] = False
    plot: Annotated[
        Path | None, "Draw the shares against the forecast's error: .png, .svg or .pdf."
    ] = None
    trace: Annotated[
        list[Path] | None,
        "Write every step to a .csv, or draw each ad's spending in a .png, .svg or .pdf. Scores "
        f"are then sampled, by default on {TRACED_EPISODES} episodes or one pass of a log.",
    ] = None


def bench(
    *,
    what: options.Problems,
    playing: Playing,
    planning: Planning,
    out: Shown,
    running: Running,
    reading: Reading,
) -> None:
    """Score agents against the ceilings."""
    from obm_gym.errors import one_of

    if out.trace:
        if playing.exact:
            raise ValueError("--trace needs sampled episodes. Leave out --exact.")
        for path in out.trace:
            one_of("suffix of --trace", path.suffix.lower(), (".csv", ".png", ".svg", ".pdf"))
        episodes = planning.episodes or (1 if what.replay else TRACED_EPISODES)
        playing, planning = replace(playing, exact=False), replace(planning, episodes=episodes)
    offline = ["offline"] if out.plot else []
    settings = plan.Settings(**asdict(playing), **asdict(planning), extra_ceilings=offline)
    sources = what.instances or ([] if what.suite else [DEFAULT_INSTANCE])
    inputs = [*sources, *settings.named_agents, what.replay]
    console.check_targets(out, reading, inputs, out.trace or (), out.plot)
    pairs = console.read_pairs(sources, what, reading)
    if out.trace and len(pairs) > 1:
        raise ValueError("--trace takes one instance or family, under one kind of arrivals.")
    if out.plot and not all(arrivals for _, arrivals in pairs):
        raise ValueError("--plot needs a wrong forecast, such as --arrivals shift:sigma=0,1,2.")
    boards = console.show_boards("bench", pairs, settings, running, out)
    if out.trace:
        _trace(*pairs[0], boards[0], settings, out.trace)
    if out.plot:
        usual = DRAWN if settings.agents is None or "all" in settings.agents else ()
        plots.plot_shares(boards, [*settings.named_agents, *usual, plan.TOLD], out.plot)
        console.say(f"Drew {out.plot}")


def _trace(problem: Any, arrivals: Any, board: Any, settings: Any, paths: list[Path]) -> None:
    """Play the board's episodes again, for the agents that were named, or else for all."""
    traces, seed = {}, settings.seed
    with console.progress():
        for row in board["agents"]:
            if "told" not in row and (name := row["name"]) in (settings.named_agents or [name]):
                made = {key: row["options"][key] for key in row["options"].keys() & {"budget"}}
                agent = console.agent_for(name, problem, seed, **made)
                players.seed_generators(seed)
                shared = {"arrivals": arrivals, "mask_discard": settings.mask_discard}
                traces[name] = obm_gym.trace(agent, problem, row["episodes"], seed, **shared)
    for path in paths:
        if path.suffix.lower() == ".csv":
            reports.write_text(path, listings.trace_csv(traces))
        else:
            plots.plot_spending(traces, path)
        console.say(f"Wrote {path}")


@dataclass(frozen=True)
class ShownLP:
    """The LP that `solve` adds to its table, and the files for its solution."""

    z: Annotated[Path | None, "Write the LP's z to this CSV file."] = None
    prices: Annotated[Path | None, "Write the LP's duals to this CSV file."] = None
    cuts: Annotated[
        str | None,
        "The LP to show and to write: any of edge, right-star, left-star and subgraph, or none. "
        "Default for the files: right-star.",
    ] = None


def solve(
    *,
    instance: options.OneInstance = DEFAULT_INSTANCE,
    arrivals: options.OneArrivals = None,
    lp: ShownLP,
    planning: Planning,
    out: Output,
    running: Running,
    reading: Reading,
) -> None:
    """Print the ceilings, and the interval in which the optimum lies."""
    from obm_gym.ceilings.polyhedral.cuts.base import checked_families

    cuts = checked_families(n for n in names(lp.cuts or "right-star") if n != "none")
    name = listings.lp_name(cuts)
    own: Any = {"extra_ceilings": [name] if lp.cuts else [], "only_strong": True, "truth": False}
    settings = plan.Settings(**asdict(planning), **own)
    if arrivals and (lp.z or lp.prices):
        raise ValueError("--z and --prices are those of the forecast. Leave out --arrivals.")
    console.check_targets(out, reading, [instance], [lp.z, lp.prices])
    problem = console.read(instance, reading, families=not (lp.z or lp.prices))
    if lp.z or lp.prices:
        search: dict[str, Any] = {} if planning.budget is None else {"budget": planning.budget}
        with console.progress():
            bound = obm_gym.lp_bound(problem, cuts, **search)
        for path, as_csv in ((lp.z, listings.z_csv), (lp.prices, listings.prices_csv)):
            if path:
                reports.write_text(path, as_csv(problem, bound))
                console.say(f"Wrote {path}, for the ceiling {name}: {bound.value:.6f}")
    console.show_boards("solve", [(problem, arrivals)], settings, running, out)


def reproduce(
    *,
    quick: Annotated[bool, "Fewer graphs and episodes."] = False,
    seed: Annotated[int, "Picks the random graphs and the arrivals."] = 0,
    plot: Annotated[
        Path, Option("--plot", "--figure", help="The figure: .png, .svg or .pdf.")
    ] = Path("reproduce.png"),
    out: Output,
    running: Running,
) -> None:
    """Recompute Tables 1 and 2 of the paper, beside its figures."""
    from obm_baselines.experiments import reproduce as paper
    from obm_baselines.experiments.sweep import Runner

    console.check_targets(out, Reading(), [], figure=plot)
    with console.progress():
        report = paper.reproduce(Runner(**asdict(running)), quick, seed)
    console.emit(report, out)
    plots.plot_tables(report.records, plot)
    console.say(f"Drew {plot}")


def worst(
    *,
    who: OneAgent,
    types: Annotated[
        str | None, "Search only the orders of these: labels with commas, or a log."
    ] = None,
    time_limit: Annotated[float, "The most seconds to search for."] = 30.0,
    plot: Annotated[Path | None, "Draw the episode: .gif, or .png for its end."] = None,
    out: Output,
    reading: Reading,
) -> None:
    """Find the arrivals on which an agent earns the least share of the offline optimum."""
    console.check_targets(out, reading, [who.instance, who.agent, types], [plot])
    if plot:
        plots.check_picture(plot)
    problem, given = console.read(who.instance, reading.beside_replay()), None
    if types:
        log = types if os.path.isfile(types) else names(types)
        given, _ = console.read_log(log, problem, reading)
    search: Any = {"seed": who.seed, "time_limit": time_limit, "mask_discard": who.mask_discard}
    with console.playing(who, problem) as agent:
        found = obm_gym.worst_case(agent, problem, given, **search)
    settings = {"agent": who.agent, "types": types, **search}
    console.emit(listings.worst_report(problem, found, settings), out)
    if plot:
        _draw(who, problem, found.arrivals, plot)


def render(
    *,
    who: OneAgent = _WITH_SCARCITY,
    arrivals: options.OneArrivals = None,
    output: Annotated[Path, Option("--output", "-o", help="A .gif or a .png.")] = EPISODE,
    step: Annotated[int | None, "The step that a .png shows. Default: the end."] = None,
    reading: Reading,
) -> None:
    """Draw one episode."""
    console.check_targets(Output(), reading, [who.instance, who.agent], [output])
    problem = console.read(who.instance, reading)
    (types,) = obm_gym.sample_arrivals(problem, 1, who.seed, arrivals=arrivals)
    _draw(who, problem, types, output, step)


def _draw(who: OneAgent, problem: Any, types: Any, path: Path, step: int | None = None) -> None:
    from obm_gym.policies.adapters import as_agent

    plots.check_picture(path, step, len(types))
    with console.playing(who, problem) as agent:
        reward = plots.render_episode(as_agent(agent, problem, who.mask_discard), path, types, step)
    console.say(f"Drew {path}: {who.agent} earned {reward:.6g}")


def info(
    *,
    instance: options.OneInstance = DEFAULT_INSTANCE,
    save: Annotated[Path | None, "Store the instance as read, in an .obm file."] = None,
    out: Output,
    reading: Reading,
) -> None:
    """Say what a file or spec holds, and what was assumed."""
    console.check_targets(out, reading, [instance], [save])
    problem = console.read(instance, reading, families=not save)
    if save:
        problem.save(save)
    described = reports.describe(problem)
    facts = {key: value for key, value in described.items() if key != "notes"}
    table = reports.Table("", ["fact", "value"], [[k, str(v)] for k, v in facts.items()], "ll")
    console.emit(reports.Report("info", {"instance": described}, [table], [facts]), out)


def list_methods(*, out: Output) -> None:
    """Describe the baselines and the ceilings."""
    console.check_targets(out, Reading(), [])
    console.emit(listings.catalog(), out)
