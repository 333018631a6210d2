"""How well the agents learn, with the untrained network beside each. About 45 minutes in all."""

import tempfile
from pathlib import Path

import numpy as np

import obm_gym
from common import header, machine, parser, row
from obm_baselines import load_agent, make_agent, train

# Instance, policy, seconds and seed.
EXACT = [
    *(("cycle:n=10", "mlp", 120, seed) for seed in range(3)),
    ("random:n=12,p=0.3", "graph", 120, 0),
    ("random:n=12,p=0.3,weights=uniform", "graph", 300, 0),
]
SPARSE, DENSE, UNSEEN = "random:n=100,p=0.025", "random:n=100,p=0.1", "random:n=250,p=0.01,seed=7"
PAPER = ("matching", "two-matching", "cover", "probability", "right-star", "left-star", "subgraph")


def exact_rows(scale):
    header("instance", "policy", "seconds", "seed", "untrained", "trained", "greedy")
    for spec, policy, seconds, seed in EXACT:
        agents = (
            train(spec, policy, seed=seed, timesteps=0),
            train(spec, policy, seconds * scale, seed),
            make_agent("greedy", spec),
        )
        best = obm_gym.optimum(spec).value
        shares = (obm_gym.evaluate(agent, spec, exact=True).mean / best for agent in agents)
        row(f"`{spec}`", policy, f"{seconds * scale:g}", seed, *(f"{s:.4f}" for s in shares))


def paired(first, second, base):
    difference = (first - second) / base
    return f"{difference.mean():+.4f} ± {difference.std(ddof=1) / np.sqrt(len(first)):.4f}"


def sampled_row(source, model, trained_on, episodes):
    """Shares of the offline optimum, and paired differences in the same unit."""
    instance = obm_gym.load_instance(source)

    def rewards(agent, count=episodes):
        return obm_gym.evaluate(agent, instance, count).rewards

    offline = obm_gym.offline_bound(instance, episodes).rewards
    learned = rewards(load_agent(model, instance))
    rivals = {name: rewards(make_agent(name, instance)) for name in (*PAPER, "scarcity")}
    best = max(PAPER, key=lambda name: rivals[name].mean())

    def share(values):
        base = offline[: len(values)]
        ratio = values.mean() / base.mean()
        error = (values - ratio * base).std(ddof=1) / np.sqrt(len(values)) / base.mean()
        return f"{ratio:.4f} ± {error:.4f}"

    row(
        f"`{instance.name}`",
        trained_on,
        f"{episodes:,}",
        share(rewards(train(instance, timesteps=0), episodes // 10)),
        share(learned),
        f"{paired(learned, rivals[best], offline.mean())} (`{best}`)",
        paired(learned, rivals["scarcity"], offline.mean()),
    )


def sampled_rows(scale, graphs, folder):
    header(
        "instance", "training", "episodes", "untrained", "trained", "less the paper's best",
        "less `scarcity`",
    )  # fmt: skip
    for name, spec in (("sparse", SPARSE), ("dense", DENSE)):
        train(spec, "graph", 600 * scale, checkpoint=folder / f"{name}.model")
        sampled_row(spec, folder / f"{name}.model", f"{600 * scale:g} s", 10_000)
    others = [("regular:n=100,k=4", 5000), (UNSEEN, 1000)]
    for source, episodes in others + ([(graphs / "caltech36.mtx", 100)] if graphs else []):
        sampled_row(source, folder / "sparse.model", "the first row's model", episodes)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--scale", type=float, default=1, help="of every training time")
    arguments.add_argument("--only", choices=("exact", "sampled"))
    arguments.add_argument("--keep", type=Path, help="a folder for the two large models")
    options = arguments.parse_args()
    print(machine())
    if options.only != "sampled":
        exact_rows(options.scale)
    if options.only != "exact":
        with tempfile.TemporaryDirectory() as scratch:
            sampled_rows(options.scale, options.graphs, options.keep or Path(scratch))


if __name__ == "__main__":
    main()
