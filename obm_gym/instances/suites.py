"""Named lists of generated instances, so that two papers can report on the same graphs.

A released suite never changes. A better one gets a new name.
"""

from __future__ import annotations

from obm_gym.errors import one_of

# The exact optimum is known for these.
_SMALL = {
    "cycle-10": "cycle:n=10",
    "cycle-100": "cycle:n=100",
    "triangle-12": "triangular:n=12",
    "random-16": "random:n=16,p=0.2,seed=0",
    # Far more arrivals than ads, so that waiting pays and greedy loses badly.
    "patient-12": "random:n=20,m=12,p=0.3,weights=exponential,horizon=60,seed=0",
    # Picked from a search, as one on which no baseline but `optimal` reaches 0.99.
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
SUITES = {"small-v1": _SMALL, "standard-v1": _SMALL | _LARGE}


def suite(name: str = "standard-v1") -> dict[str, str]:
    """The specs of a suite, by each instance's short name."""
    return dict(SUITES[one_of("suite", name, SUITES)])
