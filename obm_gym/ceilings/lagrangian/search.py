"""The search for prices on arrivals, which the dynamic and the group bounds share.

Both let several ads take the same arrival, and charge each lambda_i^t for it while paying the
policy lambda_i^t whenever type i arrives. That frees the ads of one another, and gives a valid
ceiling for every lambda >= 0, so the search may stop at any point.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from obm_gym.instances.instance import Instance
from obm_gym.progress import track

# From lambda (T, n), the ads' total value and how many ads take each arrival on average (T, n).
Relaxation = Callable[[np.ndarray], tuple[float, np.ndarray]]


def time_basis(horizon: int, knots: int) -> sparse.csr_array:
    """(T, knots) weights that interpolate over the draws to come, more finely near the end."""
    knots = min(knots, horizon)
    places = np.arange(knots) + (horizon - knots) * np.linspace(0, 1, knots) ** 2
    position = np.interp(np.arange(horizon), places, np.arange(knots))
    low = position.astype(np.int64)
    columns = np.concatenate([low, np.minimum(low + 1, knots - 1)])
    shares = np.concatenate([1 - (position - low), position - low])
    return sparse.csr_array((shares, (np.tile(np.arange(horizon), 2), columns)), (horizon, knots))


class Adam:
    """Steps of a set size whatever the gradient's scale, shrinking geometrically."""

    def __init__(self, first: float, last: float, steps: int, momentum: float = 0.8) -> None:
        self._rates = np.geomspace(first, last, max(steps, 1))
        self._momentum, self._count = momentum, 0
        self._mean: np.ndarray | float = 0.0
        self._square: np.ndarray | float = 0.0

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """What to subtract from the parameters."""
        self._count += 1
        self._mean = self._momentum * self._mean + (1 - self._momentum) * gradient
        self._square = 0.98 * self._square + 0.02 * gradient**2
        mean = self._mean / (1 - self._momentum**self._count)
        size = np.sqrt(self._square / (1 - 0.98**self._count))
        return self._rates[self._count - 1] * mean / (size + 1e-12)


def search_prices(
    instance: Instance,
    relaxation: Relaxation,
    start: np.ndarray,
    ceiling: np.ndarray,
    knots: int,
    adam: Adam,
    iterations: int,
    what: str,
) -> tuple[float, np.ndarray]:
    """The lowest bound met, and its lambda. Each type's price stays from 0 to its `ceiling`."""
    basis = time_basis(instance.horizon, knots)
    average = sparse.csr_array((basis / basis.sum(axis=0)).T)
    heights = np.minimum(average @ start, ceiling)
    best = (np.inf, start)
    for iteration in track(range(iterations + 1), what):
        prices = basis @ heights
        value, takers = relaxation(prices)
        value += float((prices.sum(axis=0) * instance.probabilities).sum())
        if value < best[0]:
            best = (value, prices)
        if iteration < iterations:
            heights = np.clip(heights - ceiling * adam.step(1 - average @ takers), 0, ceiling)
    return best
