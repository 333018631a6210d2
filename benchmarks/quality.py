"""How tight the ceilings are, and how the baselines compare with their published figures."""

import numpy as np

import obm_gym
from common import header, machine, parser, row, timed
from obm_baselines import load_agent, make_agent

SPECS = ("random:n=100,p=0.025", "regular:n=100,k=4", "random:n=100,p=0.1")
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


def gaps(specs, model):
    """Everything as a share of the mean offline optimum of a million episodes."""
    header("graph", "(7) + (8)", "dynamic", "groups", "penalty", "`scarcity`", "gap", "certified")
    for spec in specs:
        offline = obm_gym.offline_bound(spec, 1_000_000)
        runs = {
            "stars": timed(lambda s=spec: obm_gym.lp_bound(s, ["right-star", "left-star"])),
            "dynamic": timed(lambda s=spec: obm_gym.dynamic_bound(s)),
            "groups": timed(lambda s=spec: obm_gym.group_bound(s)),
            "penalty": timed(lambda s=spec: obm_gym.penalty_bound(s)),
        }
        ceilings = {name: bound for name, (bound, _) in runs.items()}
        scarcity = make_agent("scarcity", spec)
        score = obm_gym.evaluate(scarcity, spec, 500_000)
        tightest = min(bound.value for bound in ceilings.values())

        def share(value, stderr, base=offline.value):
            return f"{value / base:.4f}" + (f" ± {max(stderr / base, 1e-4):.4f}" if stderr else "")

        row(
            f"`{spec}`",
            *(f"{share(b.value, b.stderr)} ({seconds:.1f} s)" for b, seconds in runs.values()),
            share(score.mean, score.stderr),
            f"{1 - score.mean / tightest:.2%}",
            f"{obm_gym.certified_gap({'scarcity': score}, ceilings).relative:.2%}",
        )
        if model:
            lead = obm_gym.compare(load_agent(model, spec), scarcity, spec, 3000, seed=1)
            mean, stderr = score.mean + lead.difference, np.hypot(score.stderr, lead.stderr)
            row("with the model", *[""] * 4, share(mean, stderr), f"{1 - mean / tightest:.2%}", "")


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
    arguments.add_argument("--model", help="a graph policy to set beside scarcity")
    arguments.add_argument("--seed", type=int, default=0, help="of the two random graphs")
    arguments.add_argument("--only", choices=("gaps", "agents"))
    options = arguments.parse_args()
    print(machine())
    if options.only != "agents":
        seed = f",seed={options.seed}" if options.seed else ""
        gaps([spec + seed * ("random" in spec) for spec in SPECS], options.model)
    if options.only != "gaps":
        weighted()
        if options.graphs:
            published(options.graphs)


if __name__ == "__main__":
    main()
