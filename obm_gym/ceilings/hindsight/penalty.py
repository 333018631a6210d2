"""The offline matcher, charged for its foresight (information relaxation).

At each step it pays a charge on every ad that it has kept free. The charges average zero for any
online policy, whatever their coefficients, so the charged offline optimum is a ceiling. It is
convex in the coefficients, and stochastic gradient steps lower it.
"""

from __future__ import annotations

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.families import takes_families
from obm_gym.ceilings.hindsight import penalty_kernels as kernels
from obm_gym.ceilings.hindsight.offline import offline_cost
from obm_gym.ceilings.lagrangian.dynamic import dynamic_bound, dynamic_cost
from obm_gym.ceilings.lagrangian.search import Adam
from obm_gym.ceilings.result import Ceiling
from obm_gym.compiled import spans, thread_count, thread_map
from obm_gym.errors import whole_number
from obm_gym.instances.arrivals import FITTING_SEEDS
from obm_gym.instances.episodes import Episodes
from obm_gym.instances.instance import Instance, require
from obm_gym.intervals import sampled
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike, load_instance

PERIODS = 8
DEFAULT_WORK, MAX_WORK = 3e9, 1e11  # edge-steps: about a minute, and half an hour
MOST_STEPS = 400  # of gradient descent

Coefficients = tuple[np.ndarray, np.ndarray]  # shared by all edges, and each edge's own


@takes_families
def penalty_bound(
    instance: InstanceLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    fit_episodes: int | None = None,
) -> Ceiling:
    """A sampled ceiling, in expectation no higher than `dynamic_bound`, and often well below it.

    The charges are fitted on `fit_episodes` of their own. The value and its standard error come
    from `episodes` fresh ones, those that `evaluate` plays for `seed`. Both default to what the
    instance's size allows in about a minute. `rewards` includes terms of mean zero that cancel
    most of the arrivals' luck, so it does not bound single episodes.
    """
    problem = load_instance(instance)
    require(problem, "The penalty bound")
    size = (problem.n_edges + problem.n_impressions + problem.n_ads) * problem.horizon
    if episodes is None:
        episodes = int(np.clip(0.2 * DEFAULT_WORK / size, 100, 10_000))
    if fit_episodes is None:
        fit_episodes = int(min(0.7 * DEFAULT_WORK / size, 60_000, 300 * problem.n_edges))
    fresh = Episodes.of(problem, episodes, seed)
    fit_episodes = whole_number("fit_episodes", fit_episodes)
    remedy = "Use fewer episodes, or dynamic_bound or offline_bound."
    limits.check_limit(
        "edge-steps in the penalty bound", size * (episodes + fit_episodes), MAX_WORK, remedy
    )
    limits.check_memory("The penalty bound", 20 * size * thread_count(), remedy)

    solver = _Solver(problem)
    held_out = max(50, fit_episodes // 12)
    fitting = Episodes.of(problem, held_out + fit_episodes, FITTING_SEEDS + seed)
    candidates = [solver.start()]
    if fit_episodes >= 100:
        candidates.append(solver.fit(fitting, range(held_out, fitting.count)))
    # Too few episodes fit noise, so the start stays unless it is beaten on others.
    trials = [
        solver.run(each, fitting, range(held_out), "checking penalties") for each in candidates
    ]
    controls = [_control_weights(trial) for trial in trials]
    chosen = int(np.argmin([(t @ c).mean() for t, c in zip(trials, controls, strict=True)]))

    samples = solver.run(candidates[chosen], fresh, range(fresh.count), "penalty bound")
    values = samples @ controls[chosen] * problem.max_weight
    return Ceiling(
        value=float(values.mean()),
        kind="sampled",
        **sampled(values, fresh),
    )


def _control_weights(samples: np.ndarray) -> np.ndarray:
    """Weights of (value, controls) with the least variance, shrunk where a control barely moves."""
    covariance = np.cov(samples.T)
    ridge = 1e-3 * covariance[0, 0] + 1e-12
    slopes = np.linalg.solve(covariance[1:, 1:] + ridge * np.eye(2), covariance[1:, 0])
    return np.append(1.0, -slopes)


class _Solver:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        dynamic, scale, horizon = dynamic_bound(instance), instance.max_weight, instance.horizon
        self.problem = kernels.Problem(
            instance.indptr,
            instance.edge_ads,
            np.maximum(instance.edge_weights / scale, 1e-300),
            instance.probabilities,
            dynamic.ad_prices / scale,
            dynamic.impression_prices / scale,
            (np.sqrt(np.arange(horizon) / horizon) * PERIODS).astype(np.int64),
            instance.weighted,
        )

    def _zeros(self) -> Coefficients:
        shared = np.zeros((PERIODS, kernels.SITUATIONS, kernels.FEATURES))
        return shared, np.zeros((PERIODS, self.instance.n_edges, kernels.ROLES))

    def start(self) -> Coefficients:
        """The charges (w - lambda - r)^+, which alone match the dynamic bound."""
        shared, own = self._zeros()
        shared[:, :, 0] = 1
        return shared, own

    def fit(self, source: Episodes, episodes: range) -> Coefficients:
        coefficients = self.start()
        batches = spans(len(episodes), max(20, -(-len(episodes) // MOST_STEPS)))
        adams = [Adam(rate, rate / 20, len(batches)) for rate in (0.05, 0.01)]
        for span in track(batches, "fitting penalties"):
            arrivals = source.arrivals(episodes[span.start : span.stop])
            # Two halves whatever the cores, so that sums round alike everywhere.
            halves = [(half, self._zeros()) for half in np.array_split(arrivals, 2)]
            list(thread_map(lambda half: self._episodes(coefficients, *half), halves))
            for k, adam in enumerate(adams):
                coefficients[k][...] -= adam.step(halves[0][1][k] + halves[1][1][k])
        return coefficients

    def run(
        self, coefficients: Coefficients, source: Episodes, episodes: range, what: str
    ) -> np.ndarray:
        """For each episode: the charged optimum, and two controls of mean zero."""
        batches = spans(len(episodes), max(5, len(episodes) // 50))
        parts = thread_map(
            lambda span: self._episodes(coefficients, source.arrivals(span)), batches
        )
        return np.concatenate(list(track(parts, what, len(batches))))

    def _trace(self) -> kernels.Trace:
        horizon, m, edges = self.instance.horizon, self.instance.n_ads, self.instance.n_edges
        return kernels.Trace(
            np.empty((horizon, m), np.int8),
            np.empty((horizon, edges, kernels.FEATURES), np.float32),
            np.empty((horizon, edges), np.uint8),
            np.empty((horizon, edges), np.uint8),
        )

    def _episodes(
        self, coefficients: Coefficients, arrivals: np.ndarray, gradient: Coefficients | None = None
    ) -> np.ndarray:
        horizon, m, trace = self.instance.horizon, self.instance.n_ads, self._trace()
        to_come, last_free = np.empty((horizon + 1, m)), np.empty(m, np.int64)
        samples = np.empty((len(arrivals), 3))
        for row, episode in enumerate(arrivals):
            luck = kernels.follow_guide(self.problem, episode, trace)
            paid = kernels.charge(self.problem, trace, *coefficients, to_come)
            value = kernels.match_charged(self.problem, episode, to_come, last_free)
            samples[row] = value, paid, luck
            if gradient:
                kernels.add_gradient(self.problem, trace, last_free, *gradient)
        return samples


def penalty_cost(instance: Instance, episodes: int = 0, fit_episodes: int = 0) -> float:
    """Roughly the core-seconds of `penalty_bound`, from the size alone."""
    if not episodes:
        return 100.0
    size = (instance.n_edges + instance.n_impressions + instance.n_ads) * instance.horizon
    each = 2e-5 + 3e-8 * size + offline_cost(instance)
    return dynamic_cost(instance) + (episodes + fit_episodes) * each


def penalty_options(instance: Instance, seconds: float) -> dict[str, int] | None:
    """As many episodes as fit in the time, or None if they are too few to learn from."""
    each = penalty_cost(instance, 2) - penalty_cost(instance, 1)
    count = int(min(70_000, seconds / each))
    return {"fit_episodes": 3 * count // 4, "episodes": count // 4} if count >= 5000 else None
