"""Named lists of generated instances, so that two papers can report on the same graphs.

A released suite never changes. A better one gets a new name.
"""

from typing import Any

from obm_gym.errors import one_of

# The exact optimum is known for these.
_SMALL = {
    "cycle-10": "cycle:n=10",
    "cycle-100": "cycle:n=100",
    "triangle-12": "triangular:n=12",
    "random-16": "random:n=16,p=0.2,seed=0",
    # Far more arrivals than ads, so that waiting pays and greedy loses badly.
    "patient-12": "random:n=20,m=12,p=0.3,weights=exponential,horizon=60,seed=0",
    # Picked from a search, as one on which no rule-based baseline reaches 0.99.
    "heavy-10": "random:n=12,m=10,p=0.7,weights=pareto,skew=1.5,horizon=12,seed=0",
}
_LARGE = {
    "sparse-100": "random:n=100,p=0.025,seed=0",
    "dense-100": "random:n=100,p=0.1,seed=0",
    "regular-100": "regular:n=100,k=4",
    "weighted-100": "random:n=100,p=0.05,weights=uniform,seed=0",
    "skewed-100": "random:n=60,m=100,p=0.06,weights=pareto,skew=1,horizon=150,seed=0",
    "sparse-1000": "random:n=1000,p=0.003,seed=0",
}
# Picked from a search: every rule-based baseline loses at least 2% to the optimum, which is known.
_HARD = {
    "product-8": "product:n=20,m=8,horizon=24,periods=4,skew=1,seed=7",
    "product-12": "product:n=40,m=12,horizon=36,periods=4,skew=1,seed=10",
    "capacity-4": "product:n=30,m=4,horizon=12,capacities=1..3,periods=6,skew=2,sigma=0.8,seed=21",
    "one-chance-10": "magnolia:n=20,m=10,seed=52",
    "budget-6": "magnolia:n=16,m=6,decimals=1,budgets=0.7..1.2,seed=19",
    "markets-1000": "product:n=1000,m=1000,markets=100,horizon=1500,periods=32,sigma=1,seed=2",
}
# Each instance, and what really arrives on it. Most were picked so that trusting the forecast
# loses at least 5%.
_SHIFT = {
    "tilt-5": (
        "product:n=12,m=5,noise=0.3,capacities=8,horizon=120,skew=1,seed=3",
        "tilt:power=-2",
    ),
    "shift-4": (
        "product:n=8,m=4,noise=0.3,sigma=1,capacities=15,horizon=240,seed=3",
        "shift:sigma=3",
    ),
    "fewer-4": ("product:n=12,m=4,noise=0.3,capacities=5,horizon=60,seed=1", "volume:ratio=0.5"),
    "more-4": ("product:n=12,m=4,noise=0.3,capacities=5,horizon=30,seed=1", "volume:ratio=3"),
    "bursts-3": (
        "product:n=4,m=3,noise=0.3,sigma=1,capacities=10,horizon=60,seed=1",
        "bursts:length=20",
    ),
    "shuffled-2": ("product:n=10,m=2,noise=0.3,sigma=1.5,capacities=2,seed=105", "shuffled"),
    "rising-4": ("product:n=12,m=4,noise=0.3,capacities=5,horizon=60,seed=1", "sorted:by=weight"),
    "triangle-100": ("triangular:n=100", "sorted:by=degree"),
    "adwords-20": ("triangular:n=20,budgets=100,horizon=2000", "sorted:by=degree"),
}
SUITES: dict[str, dict[str, Any]] = {
    "small-v1": _SMALL,
    "standard-v1": _SMALL | _LARGE,
    "hard-v1": _HARD,
    "shift-v1": _SHIFT,
}


def suite(name: str = "standard-v1", *, arrivals: bool = False) -> dict[str, Any]:
    """A named list of instances, which never changes.

    Args:
        name: "standard-v1", "small-v1", "hard-v1" or "shift-v1".
        arrivals: Pair each spec with what to pass as `arrivals=`: a spec in "shift-v1", and in
            the others None, which is the forecast.

    Returns:
        Each instance's spec, or that pair, by its short name.
    """
    specs = SUITES[one_of("suite", name, SUITES)]
    pairs = {key: each if isinstance(each, tuple) else (each, None) for key, each in specs.items()}
    return pairs if arrivals else {key: spec for key, (spec, _) in pairs.items()}
