"""Tests of why some policies score above the paper's figures. Shares of the offline optimum."""

import numpy as np

import obm_gym
from common import header, row
from obm_baselines import make_agent

COLUMNS = {
    "200-cycle": ["cycle:n=100"],
    "3-regular": ["regular:n=100,k=3"],
    "6-regular": ["regular:n=100,k=6"],
    "large dense": [f"random:n=100,p=0.1,seed={seed}" for seed in range(5)],
    "large sparse": [f"random:n=100,p=0.025,seed={seed}" for seed in range(20)],
}


class Variant(obm_gym.Agent):
    """A baseline's scores, changed by `rule`."""

    def __init__(self, name, instance, rule, may_discard, planned_for=None):
        super().__init__(instance)
        self.inner = make_agent(name, planned_for or instance)
        self.rule, self.may_discard = rule, may_discard
        self.tally, self.tolerance = self.inner.tally, self.inner.tolerance

    def scores(self, turn):
        return self.rule(self.inner.scores(turn))


def other_duals(name, step):
    """One more or one fewer arrival in the LP tips its tied duals towards ads or towards types."""
    return lambda g: Variant(name, g, np.positive, False, g.replace(horizon=g.horizon + step))


VARIANTS = {
    "(13)": lambda g: make_agent("left-star", g),
    "(13), discarding at a price above 1": lambda g: Variant("left-star", g, np.positive, True),
    "(13), discarding at 1 too": lambda g: Variant("left-star", g, lambda s: s - 1e-6, True),
    "(10), ties towards pricing types": other_duals("cover", -1),
    "(10), ties towards pricing ads": other_duals("cover", 1),
}


def main(episodes=1000):
    header("policy", *COLUMNS)
    graphs = [list(map(obm_gym.load_instance, specs)) for specs in COLUMNS.values()]
    offline = {g: obm_gym.offline_bound(g, episodes).rewards for column in graphs for g in column}
    worst = 0
    for label, build in VARIANTS.items():
        cells = []
        for column in graphs:
            ratios = []
            for graph in column:
                rewards, best = (
                    obm_gym.evaluate(build(graph), graph, episodes).rewards,
                    offline[graph],
                )
                ratios.append(rewards.mean() / best.mean())
                worst = max(worst, (rewards - ratios[-1] * best).std() / best.mean())
            spread = f" ({np.std(ratios, ddof=1):.3f})" if len(ratios) > 1 else ""
            cells.append(f"{np.exp(np.log(ratios).mean()):.3f}{spread}")
        row(label, *cells)
    print(f"\nThe largest standard error is {worst / np.sqrt(episodes):.4f}.")


if __name__ == "__main__":
    main()
