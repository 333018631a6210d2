"""How tight the ceilings are, and how the baselines compare with their published figures."""

import tracemalloc
from functools import partial

import numpy as np

import obm_gym
from common import header, machine, parser, row, timed
from obm_baselines import load_agent, make_agent

SPECS = ("random:n=100,p=0.025", "regular:n=100,k=4", "random:n=100,p=0.1", "random:n=1000,p=0.003")
PUBLIC = ("caltech36.mtx", "gmission.csv")
RULES = ("ranking", "min-degree", "swor", "poisson-ocs", "regularized-greedy")
# Shares of the offline optimum in the order of RULES, from the library that accompanies Huang,
# Lee, Lu and Shu, "Online Matching Meets Sampling Without Replacement".
PUBLISHED = {
    "caltech36": (0.859, 0.879, 0.929, 0.929, 0.928),
    "ce-pg": (0.944, 0.955, 0.962, 0.960, 0.990),
    "beause": (0.936, 0.952, 0.959, 0.958, 0.962),
    "hi-tech": (0.893, 0.912, 0.929, 0.928, 0.955),
    "physicians": (0.902, 0.913, 0.927, 0.925, 0.947),
    "gent113": (0.903, 0.903, 0.927, 0.926, 0.957),
}


def gaps(sources, model):
    """Everything as a share of the mean offline optimum. Episodes are fewer on larger graphs."""
    header("graph", "dynamic", "groups", "penalty", "`scarcity`", "`learned`", "gap", "certified")
    for source in sources:
        instance = obm_gym.load_instance(source)
        episodes = int(np.clip(3e7 / instance.n_edges, 1000, 100_000))
        offline = obm_gym.offline_bound(instance, episodes * (1 if instance.weighted else 10))
        methods = {"dynamic": obm_gym.dynamic_bound, "penalty": obm_gym.penalty_bound}
        if instance.n_ads <= 100:  # on the others they take long, and are looser than penalties
            methods["groups"] = obm_gym.group_bound
        runs = {name: timed(partial(method, instance)) for name, method in methods.items()}
        ceilings = {name: bound for name, (bound, _) in runs.items()}
        agents = {name: make_agent(name, instance) for name in ("scarcity", "learned")}
        if model:
            agents["learned"] = load_agent(model, instance)
        scores = {name: obm_gym.evaluate(a, instance, episodes) for name, a in agents.items()}

        def share(value, stderr, base=offline.value):
            return f"{value / base:.4f}" + (f" ± {max(stderr / base, 1e-4):.4f}" if stderr else "")

        cells = {k: f"{share(b.value, b.stderr)} ({time:.1f} s)" for k, (b, time) in runs.items()}
        best = max(score.mean for score in scores.values())
        row(
            f"`{getattr(source, 'name', source)}`",
            *(cells.get(name, "") for name in ("dynamic", "groups", "penalty")),
            *(share(score.mean, score.stderr) for score in scores.values()),
            f"{1 - best / min(bound.value for bound in ceilings.values()):.2%}",
            f"{obm_gym.certified_gap(scores, ceilings).relative:.2%}",
        )


def dynamic():
    """The dynamic bound as the horizon and the graph grow."""
    header("instance", "`dynamic_bound`", "seconds", "MB allocated")
    obm_gym.dynamic_bound("cycle:n=3")  # compiles
    long = [f"random:n=100,p=0.03,weights=uniform,horizon={10**k}" for k in (2, 4, 6)]
    for spec in (*long, *(f"random:n={n},p={3 / n}" for n in (100, 1000, 10_000))):
        instance = obm_gym.load_instance(spec)
        bound, seconds = timed(partial(obm_gym.dynamic_bound, instance))
        tracemalloc.start()
        obm_gym.dynamic_bound(instance, 3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"`{spec}`", f"{bound.value:.2f}", f"{seconds:.2f}", f"{peak / 1e6:.0f}")


def weighted():
    specs = [
        f"random:n=12,p=0.3,weights={kind},skew={skew},horizon={horizon},seed={seed}"
        for kind in ("uniform", "exponential", "pareto")
        for skew in (0, 1)
        for horizon in (12, 24)
        for seed in range(5)
    ]
    header(f"exact share of the optimum on {len(specs)} weighted instances", "mean", "least")
    for name in ("dynamic", "right-star", "scarcity", "greedy"):
        shares = [
            obm_gym.evaluate(make_agent(name, s), s, exact=True).mean / obm_gym.optimum(s).value
            for s in specs
        ]
        row(f"`{name}`", f"{np.mean(shares):.4f}", f"{min(shares):.4f}")


def published(folder, episodes=2000):
    header("graph", *(f"`{name}`" for name in (*RULES, "scarcity")), f"`{RULES[-1]}`, lowest ties")
    errors = []
    for graph, figures in PUBLISHED.items():
        instance = obm_gym.load_instance(folder / f"{graph}.mtx")
        offline = obm_gym.offline_bound(instance, episodes)
        agents = [make_agent(name, instance) for name in (*RULES, "scarcity")]
        cells = []
        for agent in (*agents, make_agent(RULES[-1], instance, ties="lowest")):
            score = obm_gym.evaluate(agent, instance, episodes)
            share = score.mean / offline.value
            errors.append((score.rewards - share * offline.rewards).std(ddof=1) / offline.value)
            cells.append(f"{share:.3f}")
        row(graph, *(f"{c} ({f:.3f})" for c, f in zip(cells, figures, strict=False)), *cells[-2:])
    print(f"\nThe largest standard error is {max(errors) / np.sqrt(episodes):.4f}.")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--model", help="a model to score in place of `learned`")
    arguments.add_argument("--seed", type=int, default=0, help="of the random graphs")
    arguments.add_argument("--only", choices=("gaps", "dynamic", "agents"))
    options = arguments.parse_args()
    print(machine())
    if options.only in (None, "gaps"):
        seed = f",seed={options.seed}" if options.seed else ""
        files = [options.graphs / name for name in PUBLIC] if options.graphs else []
        gaps([spec + seed * ("random" in spec) for spec in SPECS] + files, options.model)
    if options.only in (None, "dynamic"):
        dynamic()
    if options.only in (None, "agents"):
        weighted()
        if options.graphs:
            published(options.graphs)


if __name__ == "__main__":
    main()
