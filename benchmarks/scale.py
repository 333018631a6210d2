"""Time and peak memory on large instances. Each job runs in a process of its own (Linux)."""

import io
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import obm_gym
from common import header, machine, parser, row, timed
from obm_baselines import AGENT_NAMES, load_results, make_agent
from obm_baselines.cli import app

TINY = "random:n=12,p=0.3"
USUAL, TENFOLD = "random:n=100,p=0.025", "random:n=1000,p=0.0025"  # both of mean degree 2.5


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def _measure(work, source, warm_up):
    work(warm_up)  # loads the compiled code
    before = megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    try:
        result, seconds = timed(lambda: work(source))
    except obm_gym.TooLargeError:
        return None
    return getattr(result, "value", result), seconds, megabytes("VmHWM"), before


def measure(work, source, warm_up=TINY):
    """The result, the seconds, the process's peak MB, and its MB before. None if refused."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, work, source, warm_up).result()


def play(name, episodes, source):
    instance = obm_gym.load_instance(source)
    return obm_gym.evaluate(make_agent(name, instance), instance, episodes).mean


def million_edges(source):
    instance = obm_gym.load_instance(source)
    env = gym.make("OBM-v0", instance=instance)
    obs, _ = env.reset(seed=0)
    for _ in range(instance.horizon):
        obs, *_ = env.step(obs["action_mask"].argmax())
    return play("ranking", 20, instance) / obm_gym.offline_bound(instance, 20).value


def limits():
    header("work", "result", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        large, path = obm_gym.load_instance("random:n=100000,p=0.0001"), Path(folder) / "large.csv"
        pairs = zip(large.edge_impressions.tolist(), large.edge_ads.tolist(), strict=True)
        path.write_text("impression,ad\n" + "".join(f"t{i},a{j}\n" for i, j in pairs))
        for label, work, source, warm_up in [
            ("`optimum`", obm_gym.optimum, "random:n=26,p=0.25", TINY),
            (
                "`optimal`, 1,000 episodes",
                partial(play, "optimal", 1000),
                "random:n=24,p=0.25",
                TINY,
            ),
            ("`optimum`", obm_gym.optimum, "cycle:n=100", "cycle:n=40"),
            ("`optimum`", obm_gym.optimum, "random:n=1000,p=0.0006", "cycle:n=40"),
            ("load, one episode, `ranking` / offline on 20", million_edges, path, TINY),
        ]:
            value, seconds, peak, _ = measure(work, source, warm_up)
            name = (
                f"`{source}`" if source != path else "a CSV of 100,000 × 100,000, 1,000,000 edges"
            )
            row(f"{label}, {name}", f"{value:.4f}", f"{seconds:.2f}", f"{peak:,.0f}")


def replay_log(folder):
    """The command, on a log in which every impression is new."""
    files = [str(Path(folder) / name) for name in ("bids.csv", "log.txt", "out.json")]
    arguments = ["bench", files[0], "--capacities", "capacity", "--replay", files[1]]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        app([*arguments, "--agents", "greedy", "-o", files[2]], standalone_mode=False)
    return load_results(files[2])["results"][0]["agents"][0]["offline_share"]


def write_log(folder, size):
    folder.mkdir()
    rng, capacities = np.random.default_rng(0), size // np.array([5, 5, 10, 10, 20, 50])
    weights = rng.lognormal(size=(size, 1)) * rng.lognormal(sigma=0.5, size=(size, 6))
    lines = (f"i{i},a{j},{w:.6f},{capacities[j]}\n" for (i, j), w in np.ndenumerate(weights))
    (folder / "bids.csv").write_text("impression,ad,weight,capacity\n" + "".join(lines))
    (folder / "log.txt").write_text("".join(f"i{i}\n" for i in range(size)))
    return folder


def logs():
    header("impressions", "largest capacity", "`greedy` / offline", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = write_log(Path(scratch) / "small", 100)
        for size in (10_000, 100_000):
            folder = write_log(Path(scratch) / str(size), size)
            share, seconds, peak, _ = measure(replay_log, folder, warm_up)
            row(f"{size:,}", f"{size // 5:,}", f"{share:.4f}", f"{seconds:.1f}", f"{peak:,.0f}")


def stars(graphs):
    header("instance", "(7)", "seconds", "(8)", "seconds", "(7) + (8)", "seconds")
    sources = [USUAL, "random:n=100,p=0.1", "regular:n=100,k=6", "random:n=500,p=0.1"]
    if graphs:
        sources += [
            graphs / n for n in ("caltech36.mtx", "ce-pg.mtx", "beause.mtx", "gmission.csv")
        ]
        sources += [graphs / f"{name}.mtx" for name in ("physicians", "gent113", "hi-tech")]
    obm_gym.lp_bound(TINY)
    for instance in map(obm_gym.load_instance, sources):
        cells = []
        for cuts in (["right-star"], ["left-star"], ["right-star", "left-star"]):
            bound, seconds = timed(partial(obm_gym.lp_bound, instance, cuts))
            cells += [f"{bound.value:.4f}", f"{seconds:.2f}"]
        row(f"`{instance.name}`", *cells)


def growth():
    header("work", "seconds, n = 100", "n = 1,000", "added MB, n = 100", "n = 1,000")
    quick = [name for name in AGENT_NAMES if name != "resolve"]
    jobs = {
        "`optimum`": obm_gym.optimum,
        "the fluid LP": obm_gym.lp_bound,
        **{
            f"LP, `{cut}`": partial(obm_gym.lp_bound, cuts=cut)
            for cut in ("edge", "right-star", "left-star", "subgraph")
        },
        "`offline_bound`, 1,000 episodes": partial(obm_gym.offline_bound, episodes=1000),
        "`dynamic_bound`": obm_gym.dynamic_bound,
        "`group_bound`, size 8, 10 iterations": partial(obm_gym.group_bound, size=8, iterations=10),
        "`penalty_bound`, 200 + 100 episodes": partial(
            obm_gym.penalty_bound, episodes=100, fit_episodes=200
        ),
        **{f"agent `{name}`": partial(play, name, 1000) for name in quick},
        "agent `resolve`, 10 episodes": partial(play, "resolve", 10),
    }
    for label, work in jobs.items():
        runs = [measure(work, spec) for spec in (USUAL, TENFOLD)]
        times = (f"{run[1]:.2f}" if run else "refused" for run in runs)
        row(label, *times, *(f"{run[2] - run[3]:.0f}" if run else "-" for run in runs))


def tenfold():
    """Work whose time grows with a size other than the graph's, or faster than it."""
    header("work", "seconds", "at ten times the size", "ratio")
    money = "random:n={size},p={share},weights=uniform,decimals=2,budgets=2,horizon={steps}"
    periods = "random:n=100,p=0.03,weights=uniform,capacities={uses},periods={size},horizon={size}"
    offline, scarcity = partial(obm_gym.offline_bound, episodes=100), partial(play, "scarcity", 500)
    for label, work, spec, size, degree in (
        ("`offline_bound` with budgets, 3 edges to a type", offline, money, 100, 3),
        ("the same with 10", offline, money, 100, 10),
        ("`scarcity`, from 1,000 periods", scarcity, periods, 1000, 3),
    ):
        specs = [
            spec.format(size=n, share=degree / n, steps=2 * n, uses=n // 100)
            for n in (size, 10 * size)
        ]
        small, large = (measure(work, each, specs[0])[1] for each in specs)
        row(label, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("limits", "logs", "stars", "growth", "tenfold"))
    options = arguments.parse_args()
    print(machine())
    for name, part in {
        "limits": limits,
        "logs": logs,
        "stars": partial(stars, options.graphs),
        "growth": growth,
        "tenfold": tenfold,
    }.items():
        if options.only in (None, name):
            part()


if __name__ == "__main__":
    main()
