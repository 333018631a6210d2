"""train."""

from dataclasses import asdict, replace
from itertools import chain, count
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from obm_baselines.cli import options
from obm_baselines.cli.deferred import console, plan, players, plots
from obm_baselines.cli.options import DEFAULT_INSTANCE, Output, Reading


def train(
    *,
    instances: options.ManyInstances = None,
    policy: Annotated[str | None, "graph (the default) or mlp."] = None,
    algorithm: Annotated[str | None, "td (the graph's default) or ppo."] = None,
    seconds: Annotated[float | None, "How long to train. Default: 120."] = None,
    timesteps: Annotated[int | None, "Train by steps, for a repeatable run."] = None,
    seed: Annotated[int, "Of the training run."] = 0,
    family: Annotated[int, "Train on this many graphs of each spec, as seed=0..N-1 does."] = 1,
    save: Annotated[
        Path | None,
        Option("--save", "--model", help="Default: that of --resume, or a new agent*.model."),
    ] = None,
    checkpoint_seconds: Annotated[float, "How often to save meanwhile."] = 30,
    resume: Annotated[Path | None, "A saved model to go on from."] = None,
    start: Annotated[str | None, "learned, to begin with the shipped network."] = None,
    arrivals: options.OneArrivals = None,
    plot: Annotated[Path | None, "The curve. Default: beside the model."] = None,
    minutes: Annotated[float, "Time to plan the closing leaderboard for."] = 1.0,
    out: Output,
    reading: Reading,
) -> None:
    """Train an agent, and score it beside the baselines on the first instance."""
    from obm_baselines import learning
    from obm_baselines.agents.record import PROBABILITIES
    from obm_baselines.experiments.board_report import board_report
    from obm_baselines.experiments.leaderboard import leaderboards
    from obm_baselines.experiments.sweep import Runner
    from obm_gym.core.family import as_family
    from obm_gym.storage import atomic_write

    sources = _family(instances or [DEFAULT_INSTANCE], family)
    save = save or resume or _new_name()
    plot = plot or save.with_name(f"{save.stem}-curve.png")
    console.check_targets(out, reading, sources, [save], figure=plot)
    settings = plan.Settings(minutes=minutes)
    read = [console.read(source, reading, families=True) for source in sources]
    problems = [member for problem in read for member in as_family(problem)]
    if save.is_file():
        with atomic_write(copy := save.with_name(f"{save.name}.bak")) as file:
            file.write(save.read_bytes())
        console.say(f"{save} will be replaced. Kept a copy as {copy}")
    with console.progress() as reporter:
        agent = learning.train(
            problems,
            policy,
            seconds,
            seed,
            timesteps=timesteps,
            algorithm=algorithm,
            checkpoint=save,
            checkpoint_seconds=checkpoint_seconds,
            resume=resume,
            start=start,
            arrivals=arrivals,
            callback=lambda used, _: reporter("training (percent)", int(100 * used), 100),
        )
    record = agent.record
    console.say(f"Saved {save} after {record.timesteps:,} steps. Go on with --resume {save}")
    if record.interrupted:
        raise Exit(130)

    with console.progress():
        alike: Any = {"seed": record.seed, "algorithm": record.algorithm}
        untrained = learning.train(problems[0], record.policy, timesteps=0, **alike)
        rows = {"trained": agent, "untrained": untrained}
        pair = [players.Player(name, each, "") for name, each in rows.items()]
        boards = leaderboards([(problems[0], record.arrivals)], settings, Runner(), players=pair)
    for row in boards[0]["agents"]:
        row["knows"] = row["knows"] or PROBABILITIES
    report = board_report("train", boards, settings)
    content = {**report.content, "model": str(save), "training": asdict(record)}
    console.emit(replace(report, content=content), out)
    plots.plot_curve(agent, boards[0], plot)
    console.say(f"Drew {plot}")


def _new_name() -> Path:
    """A name that no earlier run's model has."""
    names = chain(["agent.model"], (f"agent-{k}.model" for k in count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


def _family(sources: list[str], size: int) -> list[str]:
    if size == 1:
        return sources
    unseeded = all(":" in s and "seed=" not in s and not Path(s).is_file() for s in sources)
    if not (1 < size <= 1000 and unseeded):
        raise ValueError("--family takes 1 to 1,000, and unseeded specs, like random:n=50,p=0.1.")
    return [f"{source},seed={k}" for k in range(size) for source in sources]
