"""How well `learned` plays, and how well training does. Only the last table has times."""

import time

import numpy as np

import obm_gym
from common import header, machine, parser, row
from obm_baselines import make_agent, train
from obm_gym.intervals import standard_error

# The baselines that lead on some instance. `optimal` is the yardstick where it is known.
RIVALS = ("scarcity", "dynamic", "right-star", "left-star", "regularized-greedy", "msvv")
SMALL = [name for name in obm_gym.suite("small-v1") if name != "cycle-100"]
BUDGETS = "random:n=8,m=3,p=0.7,weights=uniform,budgets=1.5,horizon=8"
STOCKED = "random:n=8,m=4,p=0.6,weights=exponential,capacities=3,periods=3,horizon=24"
# Instance, policy, algorithm and steps.
TRAININGS = [
    ("cycle:n=10", "mlp", "ppo", 500_000),
    ("random:n=12,p=0.3", "graph", "td", 200_000),
    ("random:n=12,p=0.3,weights=uniform", "graph", "td", 200_000),
    (STOCKED, "graph", "td", 200_000),
    (STOCKED, "graph", "ppo", 100_000),
    (STOCKED, "mlp", "ppo", 500_000),
]


def rivals_of(instance, names=RIVALS):
    for name in names:
        try:
            yield name, make_agent(name, instance)
        except obm_gym.UnsupportedError:
            continue


def exact(agent, instance):
    return obm_gym.evaluate(agent, instance, exact=True).mean


def exact_table(graphs):
    header("instance", "optimum", "`learned`", "share", "best rival's share")
    problems = {name: obm_gym.load_instance(obm_gym.suite()[name]) for name in SMALL}
    if graphs:
        problems["movielens-10.csv"] = obm_gym.load_instance(
            graphs / "movielens-10.csv", horizon=60
        )
    for name, instance in problems.items():
        best, ours = (
            obm_gym.optimum(instance).value,
            exact(make_agent("learned", instance), instance),
        )
        theirs, rival = max((exact(a, instance), n) for n, a in rivals_of(instance, RIVALS[:3]))
        row(
            f"`{name}`",
            f"{best:.4f}",
            f"{ours:.4f}",
            f"{ours / best:.4f}",
            f"{theirs / best:.4f} (`{rival}`)",
        )


def lead_table(graphs):
    """Paired differences, as shares of the rival's reward."""
    header("instance", "episodes", "refresh", "best rival", "its reward", "`learned`'s lead")
    suite = obm_gym.suite()
    problems = [
        (name, obm_gym.load_instance(suite[name]), 500 if "1000" in name else 2000)
        for name in suite
        if name not in SMALL
    ]
    if graphs:
        files = {"budgets": "Budget", "log": graphs / "adwords" / "queries.txt", "horizon": 23_945}
        problems += [
            ("caltech36.mtx", obm_gym.load_instance(graphs / "caltech36.mtx"), 1000),
            ("gmission.csv", obm_gym.load_instance(graphs / "gmission.csv"), 50),
            (
                "AdWords",
                obm_gym.load_instance(graphs / "adwords" / "bidder_dataset.csv", **files),
                20,
            ),
        ]
    for name, instance, episodes in problems:
        names = RIVALS if instance.n_edges < 10_000 else RIVALS[:2]  # the LPs would take minutes
        names += ("resolve",) * bool(instance.supply)
        scores = {n: obm_gym.evaluate(a, instance, episodes) for n, a in rivals_of(instance, names)}
        rival, agent = max(scores, key=lambda n: scores[n].mean), make_agent("learned", instance)
        base = scores[rival]
        lead = (obm_gym.evaluate(agent, instance, episodes).rewards - base.rewards) / base.mean
        figures = (
            f"{base.mean:.2f} ± {base.stderr:.2f}",
            f"{lead.mean():+.2%} ± {standard_error(lead):.2%}",
        )
        row(f"`{name}`", f"{episodes:,}", agent.refresh, f"`{rival}`", *figures)


def family_table(_):
    """Shares of `optimal`'s reward on the same episodes, on several graphs of a kind."""
    header("instances", "episodes on each", "mean share", "lowest")
    for spec, episodes in [
        ("product:n=40,m=10,horizon=40,seed=0..9", 500),
        ("product:n=40,m=20,horizon=20,seed=0..9", 500),
        ("product:n=40,m=40,horizon=80,seed=0..9", 200),
        ("product:n=40,m=40,horizon=40,seed=0..9", 200),
        ("product:n=40,m=100,horizon=200,seed=0..4", 50),
        (
            "random:n=8,m=3,p=0.6,weights=exponential,capacities=10,periods=3,horizon=60,seed=0..9",
            500,
        ),
        (f"{BUDGETS},seed=0..9", 2000),
    ]:
        shares = []
        for instance in obm_gym.load_family(spec):
            players = (make_agent(name, instance) for name in ("learned", "optimal"))
            both = obm_gym.compare(*players, instance, episodes)
            shares.append(both.first.mean / both.second.mean)
        mean = f"{np.mean(shares):.4f} ± {standard_error(np.array(shares)):.4f}"
        row(f"`{spec}`", episodes, mean, f"{min(shares):.4f}")


def share_of_optimum(instance):
    best = obm_gym.optimum(instance).value
    return exact(make_agent("learned", instance), instance) / best if best else 1.0


def rare_and_heavy(rng):
    """Type 0 is 10 to 1,000 times as heavy as the rest, and about that much rarer."""
    n, m, factor = rng.integers(2, 7), rng.integers(1, 5), 10 ** rng.uniform(1, 3)
    weights, rates = (rng.random((n, m)) < 0.7) * rng.uniform(0.5, 1.5, (n, m)), rng.random(n) + 0.2
    weights[0] *= factor
    rates[0] = rates[1:].sum() * 10 ** rng.uniform(-1.3, 0.3) / factor
    return obm_gym.Instance(weights, int(m * rng.integers(2, 10)), rates / rates.sum())


def worsened(instance, rng, rounds=300):
    """A local search that changes some weights and chances, and keeps what is no better."""
    least = share_of_optimum(instance)
    for _ in range(rounds):
        changes = rng.lognormal(0, 0.3 * (rng.random(instance.n_edges) < 0.3))
        weights = instance.matrix(np.maximum(np.round(instance.edge_weights * changes, 1), 0.1))
        rates = instance.probabilities * rng.lognormal(0, 0.2, instance.n_impressions)
        trial = instance.replace(weights=weights, probabilities=rates / rates.sum())
        if (share := share_of_optimum(trial)) <= least:
            instance, least = trial, share
    return least, instance


def worst_table(_):
    """Exact shares on small instances, and the lowest that a search from the worst three finds."""
    header("instances", "how many", "mean share", "lowest", "after the search")
    rng, small = np.random.default_rng(0), "random:n=4,p=0.8,weights=exponential,horizon=10"
    few = (f"{small},m={m},decimals=1,budgets=2,seed=1000..1099" for m in (1, 2, 3))
    kinds = {
        "1 to 3 ads, budgets of a few bids": obm_gym.load_family(list(few)),
        "1 to 4 ads, a rare and heavy type": [rare_and_heavy(rng) for _ in range(300)],
        "4 ads of one use": obm_gym.load_family(f"{small},m=4,skew=1,seed=1000..1299"),
        "3 ads with capacities": obm_gym.load_family(f"{small},m=3,capacities=1..3,seed=0..299"),
    }
    found = []
    for kind, instances in kinds.items():
        shares = np.array([share_of_optimum(each) for each in instances])
        found += [worsened(instances[k], rng) for k in shares.argsort()[:3]]
        least = min(share for share, _ in found[-3:])
        mean = f"{shares.mean():.4f} ± {standard_error(shares):.4f}"
        row(kind, len(shares), mean, f"{shares.min():.3f}", f"{least:.3f}")
    least, worst = min(found, key=lambda pair: pair[0])
    print(f"\nThe worst, at {least:.3f}: {worst.describe()}")
    print(worst.weights.toarray().tolist(), worst.probabilities.round(4), worst.budgets)


def magnolia_table(_):
    """The mean of each episode's reward over its offline optimum, averaged over the graphs."""
    header("instances", "`learned`", "`greedy`")
    for spec in ("magnolia:n=20,m=10,seed=0..499", "magnolia:n=32,m=16,seed=0..499"):
        ratios = {"learned": [], "greedy": []}
        for seed, instance in enumerate(obm_gym.load_family(spec)):
            best = obm_gym.offline_bound(instance, 100, seed).rewards
            for name, own in ratios.items():
                earned = obm_gym.evaluate(make_agent(name, instance), instance, 100, seed).rewards
                own.append(np.mean(earned[best > 0] / best[best > 0]))
        cells = (f"{np.mean(r):.4f} ± {standard_error(np.array(r)):.4f}" for r in ratios.values())
        row(f"`{spec}`", *cells)


def training_table(_):
    header("instance", "policy", "algorithm", "steps", "untrained", "trained", "`greedy`")
    for spec, policy, algorithm, steps in TRAININGS:
        agents = [train(spec, policy, timesteps=n, algorithm=algorithm) for n in (0, steps)]
        best = obm_gym.optimum(spec).value
        shares = (exact(agent, spec) / best for agent in (*agents, make_agent("greedy", spec)))
        row(f"`{spec}`", policy, algorithm, f"{steps:,}", *(f"{s:.4f}" for s in shares))


def speed_table(_):
    header("instance", "core-seconds for 10,000 episodes")
    for name in ("sparse-100", "dense-100", "weighted-100", "skewed-100", "sparse-1000"):
        instance = obm_gym.load_instance(obm_gym.suite()[name])
        agent = make_agent("learned", instance)
        obm_gym.evaluate(agent, instance, 2)
        started = time.process_time()
        obm_gym.evaluate(agent, instance, 2000)
        row(f"`{name}`", f"{5 * (time.process_time() - started):.0f}")


TABLES = {
    "exact": exact_table,
    "lead": lead_table,
    "families": family_table,
    "worst": worst_table,
    "magnolia": magnolia_table,
    "training": training_table,
    "speed": speed_table,
}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    options = arguments.parse_args()
    print(machine())
    for name in options.only:
        TABLES[name](options.graphs)


if __name__ == "__main__":
    main()
