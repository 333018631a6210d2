"""Figures, and pictures of an episode. Without pyplot, they need no display and no global state."""

import re
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from obm_baselines.experiments.plan import TOLD
from obm_baselines.experiments.reports import check_figure_path
from obm_gym import Agent, Instance, RecordedArrivals
from obm_gym.errors import one_of, printable
from obm_gym.progress import track
from obm_gym.storage import PathLike, atomic_write

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#e07b00", "#009e73", "#777777"
COLOURS = (ORANGE, GREEN, "#cc79a7", GREY, "#56b4e9", "#8c564b", BLUE, "#c00000", "#b5a800")
_STYLE: Any = {
    "text.parse_math": False,  # a label such as "$5 or $6" stays as it is
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_BESIDE: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}  # a legend
CURVE_BASELINES = ("ranking", "greedy", "right-star", "left-star", "dynamic", "scarcity")
MOST_FRAMES = 200  # a longer episode is shown at even intervals


@contextmanager
def _figure(path: PathLike, title: str, size: tuple[float, float]) -> Iterator[Figure]:
    check_figure_path(path)
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, layout="constrained")
        figure.suptitle(textwrap.fill(printable(title, 200), int(10 * size[0])))
        yield figure
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def plot_tables(cells: Sequence[Mapping[str, Any]], path: PathLike) -> None:
    """Each column of the paper's tables: the computed ratios beside the published ones."""
    columns = list(dict.fromkeys(cell["column"] for cell in cells))
    title = (
        "Ratio to the benchmark: computed (dots, with one standard deviation) and published (rings)"
    )
    with _figure(path, title, (11, 10)) as figure:
        for axes, column in zip(figure.subplots(3, 3, sharey=True).flat, columns, strict=True):
            own = [cell for cell in cells if cell["column"] == column]
            figures = [[cell["value"], cell["deviation"], cell["paper"]] for cell in own]
            ours, spread, theirs = np.array(figures, float).T
            places = -np.arange(len(own))
            axes.axvline(1, color=GREY, linewidth=0.8)
            axes.errorbar(ours, places, xerr=np.nan_to_num(spread), fmt="o", ms=4, color=BLUE)
            axes.plot(theirs, places, "o", ms=9, mfc="none", color=ORANGE)
            axes.set_yticks(places, [cell["row"] for cell in own], fontsize=9)
            axes.set_title(column, fontsize=11)
            axes.grid(axis="y", alpha=0.25)


def plot_curve(agent: Any, board: Mapping[str, Any], path: PathLike) -> None:
    """A learning curve, with a line for each baseline and for the ceiling."""
    scores = {row["name"]: row["mean"] for row in board["agents"]}
    baselines = {name: scores[name] for name in CURVE_BASELINES if name in scores}
    values = {row["name"]: row["value"] for row in board["ceilings"]}
    curve = [p for p in agent.record.curve if p["fingerprint"] == agent.instance.fingerprint]
    curve = [p for p in curve if p.get("arrivals") == board["arrivals"]]
    # A point has few episodes. Their offline optimum, as a control variate, cancels most noise.
    means = [values["offline"] - p["shortfall"] if "shortfall" in p else p["mean"] for p in curve]
    errors = [p.get("shortfall_stderr", p["stderr"]) for p in curve]
    ceiling = (board["tightest"], values[board["tightest"]])
    with _figure(path, f"Learning on {agent.instance.name}", (8.5, 4.5)) as figure:
        axes = figure.subplots()
        steps = [p["timesteps"] for p in curve]
        label = "your agent, ± 1 error"
        axes.errorbar(steps, means, errors, fmt="o-", color=BLUE, label=label, zorder=3)
        axes.axhline(ceiling[1], color="black", label=f"ceiling, {ceiling[0]}: {ceiling[1]:.5g}")
        for k, (name, mean) in enumerate(sorted(baselines.items(), key=lambda pair: -pair[1])):
            style = {"color": COLOURS[k % len(COLOURS)], "linestyle": (2 * k, (4, 3))}
            axes.axhline(mean, label=f"{name}: {mean:.5g}", **style)  # type: ignore[arg-type]
        axes.set(xlabel="training steps", ylabel="mean reward on held-out episodes")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.legend(**_BESIDE)


def plot_shares(boards: Sequence[Mapping[str, Any]], names: Sequence[str], path: PathLike) -> None:
    """Those agents' shares of the offline optimum, against the size of the forecast's error.

    An instance under several processes gets a panel of curves. A suite of pairs is one panel.
    """
    panels: dict[str, list[Any]] = {}
    for board in boards:
        panels.setdefault(board["instance"]["name"], []).append(board)
    if pairs := len(panels) == len(boards):
        panels = {"": list(boards)}
    title = "Share of the offline optimum when the forecast is wrong, ± 1 error"
    with _figure(path, title, (9, 1.5 + 4 * len(panels))) as figure:
        for place, (instance, own) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(len(panels), 1, place)
            own.sort(key=lambda board: board["forecast_error"])
            sizes = _error_axis(axes, own, pairs)
            for k, name in enumerate(dict.fromkeys(names)):
                points = sorted(
                    (size, row["offline_share"], row["offline_share_stderr"] or 0)
                    for size, board in zip(sizes, own, strict=True)
                    for row in board["agents"]
                    if row["name"] == name and row["offline_share"] is not None
                )
                mark = "x--" if name == TOLD else "osv^DP<>"[k % 8] + "-"
                colour = "black" if name == TOLD else COLOURS[k % len(COLOURS)]
                style: Any = {"fmt": mark[0] if pairs else mark, "color": colour, "capsize": 2}
                if points:  # no line joins the instances of a suite
                    axes.errorbar(*np.transpose(points), label=printable(name, 24), **style)
            axes.set(ylabel="share", title=printable(instance, 75))
            axes.grid(alpha=0.25)
            axes.legend(**_BESIDE)


def _error_axis(axes: Any, boards: Sequence[Mapping[str, Any]], pairs: bool) -> Sequence[float]:
    """Each board's place: the one number in which their specs of arrivals differ, if there is one.

    Otherwise they are evenly spaced, since measured errors are often too close to tell apart.
    """
    parts = [set(re.split("[:,]", board["arrivals"].replace(" ", ""))) for board in boards]
    own = [",".join(each - set.intersection(*parts)).partition("=") for each in parts]
    if len({key for key, _, _ in own}) == 1:
        with suppress(ValueError):
            axes.set_xlabel(own[0][0])
            return [float(value) for _, _, value in own]
    names = [board["instance"]["name"] if pairs else board["arrivals"] for board in boards]
    marks = [f"{b['forecast_error']:.2f}\n{printable(names[k], 18)}" for k, b in enumerate(boards)]
    axes.set_xticks(range(len(boards)), marks, size=8)
    axes.set_xlabel("the forecast's error, as a total variation, from the least to the most")
    return range(len(boards))


def plot_regret(result: Any, instance: Instance, title: str, path: PathLike) -> None:
    """The regret by step and type, with its sums along both, and their errors if it is sampled."""
    horizon, n = result.table.shape
    # More cells than pixels would hide some, so neighbours are summed.
    table = np.add.reduceat(result.table, range(0, horizon, -(-horizon // 500)))
    table = np.add.reduceat(table, range(0, n, -(-n // 300)), axis=1)
    with _figure(path, title, (9, 6)) as figure:
        layout = {"height_ratios": (1, 3), "width_ratios": (4, 1)}
        grid = figure.subplots(2, 2, sharex="col", sharey="row", **layout)  # type: ignore[call-overload]
        (by_step, corner), (heat, by_type) = grid
        corner.axis("off")
        extent = (0.5, horizon + 0.5, n - 0.5, -0.5)
        top = abs(table).max() or 1.0
        colours, least = ("PuOr_r", -top) if result.episodes else ("Oranges", 0)
        image = heat.imshow(table.T, colours, vmin=least, vmax=top, aspect="auto", extent=extent)
        heat.set(xlabel="step", ylabel="impression type")
        heat.xaxis.set_major_locator(MaxNLocator(integer=True))
        shown = range(0, n, -(-n // 25))
        heat.set_yticks(shown, [printable(instance.impression_labels[i], 20) for i in shown])
        for axes, side, first in ((by_step, "step", 1), (by_type, "impression", 0)):
            sums, errors = getattr(result, f"by_{side}"), getattr(result, f"by_{side}_stderr")
            bars = {"edges": np.arange(len(sums) + 1) + first - 0.5, "fill": True}
            bars["orientation"] = "vertical" if first else "horizontal"
            axes.stairs(sums, color=BLUE, **bars)
            if result.episodes > 1:
                axes.stairs(sums + errors, baseline=sums - errors, color="black", alpha=0.3, **bars)
        by_step.set(ylabel="by step, ± 1 error" if result.episodes > 1 else "by step")
        by_type.set(xlabel="by type")
        by_type.xaxis.set_major_locator(MaxNLocator(2))
        figure.colorbar(image, ax=by_type, label="expected reward lost")


def plot_study(study: Any, path: PathLike) -> None:
    """Draw a study: each agent's runs, its interquartile mean, and its performance profile.

    Args:
        study: What `obm_gym.study` returned.
        path: A .pdf, .png or .svg file.
    """
    title = f"Agents over their runs, with {100 * study.confidence:g}% confidence intervals"
    with _figure(path, title, (12, max(4.0, 1 + 0.4 * len(study.runs)))) as figure:
        means, middles, profiles = figure.subplots(1, 3, width_ratios=(2, 2, 3))
        shares = np.concatenate([study.shares(name).ravel() for name in study.runs])
        levels = np.linspace(shares.min() - 0.02, min(shares.max() + 0.02, 1), 200)
        for k, (name, runs) in enumerate(study.runs.items()):
            colour = COLOURS[k % len(COLOURS)]
            for axes, each in ((means, study.scores[name]), (middles, study.iqm(name))):
                half = each.high - each.mean
                axes.errorbar(each.mean, -k, xerr=half, fmt="o", c=colour, capsize=3)
            means.plot([run.mean for run in runs], [-k - 0.15] * len(runs), "|", color="black")
            mean, low, high = np.transpose([astuple(study.profile(name, at)) for at in levels])
            profiles.plot(levels, mean, color=colour, label=printable(name, 24))
            profiles.fill_between(levels, low, high, color=colour, alpha=0.1, linewidth=0)
        places = {"yticks": -np.arange(len(study.runs)), "ylim": (0.5 - len(study.runs), 0.5)}
        labels = [printable(name, 24) for name in study.runs]
        means.set(xlabel="mean reward, with a tick for each run", **places, yticklabels=labels)
        middles.set(xlabel="IQM of the share of offline", **places, yticklabels=[])
        profiles.set(xlabel="share of the offline optimum", ylabel="runs and graphs above it")
        profiles.legend(**_BESIDE)


def plot_spending(traces: Mapping[str, Any], path: PathLike) -> None:
    """Draw the reward that each ad has paid so far, step by step, as a mean over the episodes.

    Args:
        traces: What `obm_gym.trace` returned, or several of those by agent.
        path: A .pdf, .png or .svg file.
    """
    panels = {"": traces} if isinstance(traces.get("step"), np.ndarray) else traces
    with _figure(path, "Each ad's spending over time", (9, 1 + 3 * len(panels))) as figure:
        colours: dict[str, str] = {}  # of the first panel's largest spenders
        grid = figure.subplots(max(len(panels), 1), sharex=True, sharey=True, squeeze=False)
        for axes, (name, trace) in zip(grid.flat, panels.items(), strict=False):
            paid, last = trace["reward"] > 0, trace["step"].max() + 1
            ads, rows = np.unique(trace["ad"][paid].astype(str), return_inverse=True)
            spent = np.zeros((len(ads), (points := min(last, 400)) + 1))
            columns = trace["step"][paid] * points // last + 1
            np.add.at(spent, (rows, columns), trace["reward"][paid])
            spent = spent.cumsum(axis=1) / len(np.unique(trace["episode"]))
            order = np.argsort(-spent[:, -1], kind="stable")
            colours = colours or dict(zip(ads[order], COLOURS, strict=False))
            steps = np.linspace(0, last, points + 1)
            axes.plot(steps, spent.T, color="#d8d8d8", linewidth=0.6)
            named = [k for k in order if ads[k] in colours]
            lines = [axes.plot(steps, spent[k], color=colours[ads[k]])[0] for k in named]
            labels = [printable(ads[k], 24) for k in named]
            axes.legend(lines, labels, title="ad", **_BESIDE)
            axes.set(title=printable(name, 75), xlabel="step", ylabel="paid so far")


def check_picture(path: PathLike, step: int | None = None, steps: int = 0) -> None:
    suffix = one_of("picture suffix", Path(path).suffix.lower(), (".gif", ".png"))
    if step is not None and suffix == ".gif":
        raise ValueError("A GIF shows every step. For one --step, name a PNG: -o step.png.")
    if step is not None and not 1 <= step <= steps:
        raise ValueError(f"--step runs from 1 to {steps}; got {step}.")


def render_episode(
    agent: Agent, path: PathLike, types: np.ndarray, step: int | None = None
) -> float:
    """Write the episode of those types, and return its reward. A PNG shows `step`, or the end."""
    horizon, animated = len(types), Path(path).suffix.lower() == ".gif"
    shown = {horizon if step is None else step - 1}
    if animated:
        shown = set(np.linspace(0, horizon, min(horizon + 1, MOST_FRAMES)).round().astype(int))
    episode = RecordedArrivals([types])
    env = gym.make("OBM-v0", instance=agent.instance, arrivals=episode, render_mode="rgb_array")
    observation, _ = env.reset()
    frames, total = [], 0.0
    for done in track(range(horizon + 1), "steps"):
        if done in shown:
            frame = Image.fromarray(np.asarray(env.render()))
            frames.append(frame.quantize(64, Image.Quantize.FASTOCTREE) if animated else frame)
        if done < horizon:
            observation, reward, *_ = env.step(agent.act(observation))
            total += float(reward)
    with atomic_write(path) as file:
        if animated:
            pauses = [int(np.clip(20_000 / len(frames), 120, 900))] * (len(frames) - 1) + [2500]
            first, *rest = frames
            first.save(file, "GIF", save_all=True, append_images=rest, duration=pauses, loop=0)
        else:
            frames[0].save(file, "PNG")
    return total
