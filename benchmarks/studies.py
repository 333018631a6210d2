"""How often the 95% intervals of `study` hold the truth, with three or five runs.

A pool of runs stands for all that training could give, and its figures on many episodes are the
truth. Each trial draws runs from the pool, fresh episodes, and on a family, ten of its graphs.
"""

import warnings
from functools import partial

import numpy as np

import obm_gym
from common import header, parser, row

GRAPH = "random:n=12,m=6,p=0.5,weights=exponential,horizon=18"
FAMILY = "random:n=8,m=4,p=0.6,weights=uniform,horizon=10,seed=0..299"
# How often a run acts at random, from the run's rank in the pool, which is from 0 to 1.
SLIPS = {
    "even": lambda rank: 0.6 * rank,
    "skewed": lambda rank: -0.15 * np.log(1 - rank),
    "one run in five fails": lambda rank: 0.1 * rank + 0.6 * (rank > 0.8),
}


def slipping(slip, obs):
    masks = obs["action_mask"]
    best = np.append(obs["weights"] * masks[:, :-1], np.full((len(masks), 1), 1e-9), 1).argmax(1)
    return slip * masks / masks.sum(1, keepdims=True) + (1 - slip) * np.eye(masks.shape[1])[best]


def coverage(name, pool, source, trials):
    graphs, rng = obm_gym.load_family(source), np.random.default_rng(0)
    whole = obm_gym.study({"all": pool}, graphs if len(graphs) > 1 else graphs[0], 30_000, 10**6)
    truths, cells = (whole.scores["all"].mean, whole.iqm("all").mean), []
    for count in (3, 5):
        held = []
        for seed in range(trials):
            runs = [pool[k] for k in rng.integers(len(pool), size=count)]
            drawn = [graphs[k] for k in rng.integers(len(graphs), size=10)]
            found = obm_gym.study({"some": runs}, drawn if len(graphs) > 1 else drawn[0], 500, seed)
            figures = found.scores["some"], found.iqm("some")
            # The plain bootstrap draws runs again, and takes the middle 95% of the means.
            means = rng.choice([run.mean for run in found.runs["some"]], (2000, count)).mean(1)
            low, high = np.quantile(means, [0.025, 0.975])
            ends = [*((each.low, each.high) for each in figures), (low, high)]
            held.append([a <= x <= b for (a, b), x in zip(ends, [*truths, truths[0]], strict=True)])
        cells += [f"{share:.0%}" for share in np.mean(held, axis=0)]
        if len(graphs) > 1:  # that bootstrap does not draw graphs
            cells[-1] = "-"
    row(name, "ten" if len(graphs) > 1 else "one", *cells)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=400)
    arguments.add_argument("--trained", type=int, default=0, help="Also train this many mlps.")
    settings = arguments.parse_args()
    warnings.filterwarnings("ignore", ".*graphs are too few")
    figures = [f"{count}: {what}" for count in (3, 5) for what in ("mean", "IQM", "bootstrap")]
    header("runs", "graphs", *figures)
    for name, slip in SLIPS.items():
        slips = [slip((k + 0.5) / 40) for k in range(40)]
        pool = [obm_gym.BatchPolicy(partial(slipping, each), observe="weights") for each in slips]
        for source in (GRAPH, FAMILY):
            coverage(name, pool, source, settings.trials)
    if settings.trained:
        from obm_baselines import train

        pool = [train(GRAPH, "mlp", timesteps=20_000, seed=k) for k in range(settings.trained)]
        coverage("trained", pool, GRAPH, settings.trials)


if __name__ == "__main__":
    main()
