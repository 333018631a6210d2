"""study and regret: how good an agent is, and where it loses."""

import glob
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from obm_baselines.cli import options
from obm_baselines.cli.deferred import console, obm_gym, players, plots
from obm_baselines.cli.options import DEFAULT_INSTANCE, OneAgent, Output, Reading
from obm_baselines.experiments.settings import MaskDiscard, Seed, names

_AGENT_HELP = (
    "NAME=RUN,RUN,... or one run alone. A run is a baseline, module:name, or saved models, as in "
    "mine=runs/*.model. Repeat it. The first is compared with each of the others."
)


def study(
    *,
    instances: options.ManyInstances = None,
    agent: Annotated[list[str], Option("--agent", "--model", help=_AGENT_HELP)],
    arrivals: options.OneArrivals = None,
    episodes: Annotated[int, "Episodes for each run."] = 2000,
    seed: Seed = 0,
    confidence: Annotated[float, "Of the intervals."] = 0.95,
    mask_discard: MaskDiscard = False,
    plot: Annotated[Path | None, "Draw it: .png, .svg or .pdf."] = None,
    out: Output,
    reading: Reading,
) -> None:
    """Score agents over several runs, such as training seeds, on all the instances together."""
    groups, sources = dict(map(_group, agent)), instances or [DEFAULT_INSTANCE]
    if len(groups) < len(agent):
        raise ValueError("Two agents have the same name. List one agent's runs as NAME=RUN,RUN.")
    inputs = [*sources, *(run for runs in groups.values() for run in runs)]
    console.check_targets(out, reading, inputs, figure=plot)
    problem = console.together([console.read(each, reading, families=True) for each in sources])
    shared: Any = {"confidence": confidence, "arrivals": arrivals, "mask_discard": mask_discard}
    shared |= {"episodes": episodes, "seed": seed}
    with console.progress():
        load = partial(console.agent_for, problem=problem, seed=seed)
        agents = {name: list(map(load, runs)) for name, runs in groups.items()}
        with players.blame(", ".join(groups), only_theirs=True):
            found = obm_gym.study(agents, problem, **shared)
    warnings.filterwarnings("ignore", ".* graphs are too few")  # the table has that as a note
    console.emit(_report(found, problem, {"runs": groups} | shared), out)
    if plot:
        plots.plot_study(found, plot)
        console.say(f"Drew {plot}")


def _group(text: str) -> tuple[str, list[str]]:
    """The name and the runs that one --agent gives."""
    if Path(text).is_file():
        return text, [text]
    name, _, listed = text.partition("=")
    runs = [run for each in names(listed or name) for run in sorted(glob.glob(each)) or [each]]
    return name, runs


def _report(found: Any, problem: Any, settings: dict[str, Any]) -> Any:
    from obm_baselines.experiments.reports import Report, Table, describe, finite, heading, number

    def shown(figure: Any) -> str:
        return f"{number(figure.mean)} ± {number(finite(figure.high - figure.mean))}"

    (first, *others), records, scores, pairs = found.runs, [], [], []
    for name, runs in found.runs.items():
        figures = {"reward": found.scores[name], "iqm": found.iqm(name)}
        scores.append([name, str(len(runs)), *map(shown, figures.values())])
        if name != first:
            lead, wins = found.difference(first, name), found.improvement(first, name)
            figures |= {"lead_of_first": lead, "improvement_of_first": wins}
            chance = f"{wins.mean:.2f} ({wins.low:.2f} to {wins.high:.2f})"
            pairs.append([name, shown(lead), chance])
        for figure, interval in figures.items():
            ends = {key: finite(value) for key, value in asdict(interval).items()}
            records.append({"agent": name, "figure": figure, **ends})
    notes = [found.caption, *filter(None, [found.runs[first][0].caveat])]
    title = heading(problem.name, problem.describe(), settings["arrivals"])
    columns = ["agent", "runs", "mean reward", "IQM of the share of offline"]
    tables = [Table(title, columns, scores, "lrrr", notes)]
    if others:
        columns = ["against", "paired lead", "probability of improvement"]
        tables.append(Table(f"{first} beside the others", columns, pairs, "lrr", [found.caption]))
    content = {"instance": describe(problem), "settings": settings, "figures": records}
    content["run_means"] = {name: [run.mean for run in runs] for name, runs in found.runs.items()}
    return Report("study", content | {"caption": found.caption}, tables, records)


def regret(
    *,
    who: OneAgent,
    arrivals: options.OneArrivals = None,
    against: Annotated[str | None, "Sample against this. Default: the strongest baseline."] = None,
    episodes: Annotated[int | None, "Sample this many. Default: exact if that fits."] = None,
    top: Annotated[int, "How many of the costliest decisions to list."] = 10,
    plot: Annotated[Path | None, "Draw it: .png, .svg or .pdf."] = None,
    out: Output,
    reading: Reading,
) -> None:
    """Split an agent's gap by step, type and ad: to the optimum if that fits, or to a baseline."""
    from obm_baselines.experiments import regrets

    result, why = None, ""
    console.check_targets(out, reading, [who.instance, who.agent, against], figure=plot)
    problem = console.read(who.instance, reading)
    shared: Any = {"arrivals": arrivals, "mask_discard": who.mask_discard, "seed": who.seed}
    if against is None and episodes is None:
        with console.playing(who, problem) as agent:
            try:
                result = obm_gym.regret(agent, problem, top, **shared)
            except (obm_gym.TooLargeError, obm_gym.UnsupportedError):
                why = "An exact split is out of reach here. "
            except ValueError as error:
                if not hasattr(error, "reason"):
                    raise
                why = f"There is no exact split, because {error.reason}. "
    if result is None:
        with console.playing(who, problem) as agent:  # a fresh one, which no question has upset
            if not against:
                against = regrets.strongest(problem, arrivals, who.agent)
                why += f"{against} is the strongest other baseline that is quick here."
            reference = console.agent_for(against, problem, who.seed)
            usual, shared["rollouts"] = regrets.effort(against, reference, problem)
            shared["episodes"] = usual if episodes is None else episodes
            result = obm_gym.regret(agent, problem, top, against=reference, **shared)
    settings = {"agent": who.agent, "seed": who.seed, "against": against, "why": why}
    console.emit(regrets.regret_report(problem, result, settings), out)
    if plot:
        where = f"{problem.name} under {arrivals}" if arrivals else problem.name
        gap = f"{round(result.gap, 12) + 0.0:.4g}" + (f" ± {result.stderr:.2g}" if against else "")
        title = f"Where {who.agent} loses {gap} to {against or 'the optimum'} on {where}"
        plots.plot_regret(result, problem, title, plot)
        console.say(f"Drew {plot}")
