"""The offline matcher, charged for its foresight (information relaxation).

At each step it pays a charge on every ad that it has kept free. The charges average zero for any
online policy, whatever their coefficients, so the charged offline optimum is a ceiling. It is
convex in the coefficients, and stochastic gradient steps lower it.
"""

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.ceilings.hindsight import penalty_kernels as kernels
from obm_gym.ceilings.hindsight.offline import offline_cost
from obm_gym.ceilings.lagrangian import dynamic as lagrangian
from obm_gym.ceilings.lagrangian.stock import Stocked, price_of_spending
from obm_gym.compiled import check_interrupt, spans, thread_count, thread_map
from obm_gym.core import FITTING_SEEDS, Episodes, Family, Instance
from obm_gym.errors import whole_number
from obm_gym.intervals import Ceiling, sampled
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike

SUPPORTS = ("capacities", "periods")  # a match spends one copy of an ad, which a bid does not
DEFAULT_SECONDS = 50
FEWEST_TO_FIT, MOST_TO_FIT = 20, 60_000
# Every ad of an episode is data for the shared coefficients, so large graphs need fewer episodes.
FEWEST_AD_EPISODES, MOST_AD_EPISODES = 1e5, 6e6
STAGES = 8  # of the episode, each with its own coefficients
MOST_STEPS = 1200  # of gradient descent
# The gradient is also summed over stages (axis 0), situations (axis 1) or both, since few episodes
# can fit what those share. Each sum takes its own step, of this size at first.
SHARED_RATES = {(0, 1): 0.06, (0,): 0.05, (1,): 0.02, (): 0.01}
OWN_RATE, OWN_EPISODES = 0.008, 20_000  # an edge's own coefficients need many

Coefficients = tuple[np.ndarray, np.ndarray]  # shared by all edges, and each edge's own


def penalty_cost(
    instance: Instance, episodes: int | None = None, fit_episodes: int | None = None
) -> float:
    """Roughly the core-seconds of `penalty_bound`, from the size alone."""
    episodes, fit_episodes = _counts(instance, episodes, fit_episodes)
    count = episodes + fit_episodes + 3 * _held_out(fit_episodes)
    return lagrangian.dynamic_cost(instance) + count * _episode_cost(instance)


@ceiling("The penalty bound", SUPPORTS, penalty_cost)
def penalty_bound(
    instance: InstanceLike | Family,
    episodes: int | None = None,
    seed: int = 0,
    *,
    fit_episodes: int | None = None,
) -> Ceiling:
    """A sampled ceiling: the offline optimum, less charges for its foresight.

    It starts from charges that match `dynamic_bound`, and often ends well below it. Both numbers
    of episodes default to what the instance's size allows in about a minute. It takes
    `arrivals=`, if they are independent.

    Args:
        instance: An instance, a spec, a file or a family. It may have capacities and periods.
        episodes: How many give the value: those that `evaluate` plays for `seed`.
        seed: Picks the episodes.
        fit_episodes: How many others the charges are fitted on.

    Returns:
        A ceiling with its standard error. `rewards` includes control variates, which cancel most
        of the variance, so it does not bound single episodes.
    """
    assert isinstance(instance, Instance)
    episodes, fit_episodes = _counts(instance, episodes, fit_episodes)
    fresh = Episodes.of(instance, episodes, seed)
    remedy = "Use fewer episodes, or dynamic_bound or offline_bound."
    seconds = penalty_cost(instance, fresh.count, fit_episodes)
    limits.check_limit("core-seconds in the penalty bound", seconds, MAX_SECONDS, remedy)
    memory = 40 * (sum(_sizes(instance)) + instance.horizon) * thread_count()
    limits.check_memory("The penalty bound", memory, remedy)

    charges, held_out = Charges(instance), _held_out(fit_episodes)
    fitting = Episodes.of(instance, held_out + fit_episodes, FITTING_SEEDS + seed)
    candidates = [start := charges.start()]
    if fit_episodes >= FEWEST_TO_FIT:
        shared, own = charges.fit(fitting[held_out:])
        # Too few episodes fit noise, so other ones decide how far to go from the start.
        candidates += [(shared, own), ((shared + start[0]) / 2, own / 2)]
    trials = [charges.run(c, fitting[:held_out], "checking penalties") for c in candidates]
    controls = [_control_weights(trial) for trial in trials]
    chosen = int(np.argmin([(t @ c).mean() for t, c in zip(trials, controls, strict=True)]))

    samples = charges.run(candidates[chosen], fresh, "penalty bound")
    values = samples @ controls[chosen] * instance.max_weight
    return Ceiling(**sampled(values, fresh))


def _control_weights(samples: np.ndarray) -> np.ndarray:
    """The weights of the value and its control variates with the least variance, by ridge."""
    covariance = np.cov(samples.T)
    ridge = (1e-3 * covariance[0, 0] + 1e-12) * np.eye(len(covariance) - 1)
    return np.append(1.0, -np.linalg.solve(covariance[1:, 1:] + ridge, covariance[1:, 0]))


def penalty_options(instance: Instance, seconds: float) -> dict[str, int] | None:
    """As many episodes as help and fit in the time, or None if they are too few to learn from."""
    options = _episodes_within(instance, seconds - lagrangian.dynamic_cost(instance))
    fewest = np.clip(FEWEST_AD_EPISODES / instance.n_ads, 100, 300 * min(instance.n_edges, 10))
    return options if options["fit_episodes"] >= fewest else None


def _counts(instance: Instance, episodes: int | None, fit: int | None) -> tuple[int, int]:
    """The episodes that give the value and those that fit the charges, with their defaults."""
    usual = _episodes_within(instance, DEFAULT_SECONDS)
    episodes = usual["episodes"] if episodes is None else whole_number("episodes", episodes, 1)
    fit = usual["fit_episodes"] if fit is None else whole_number("fit_episodes", fit)
    return episodes, fit


def _episodes_within(instance: Instance, seconds: float) -> dict[str, int]:
    count = max(seconds, 0) / _episode_cost(instance)
    useful = min(MOST_TO_FIT, MOST_AD_EPISODES / instance.n_ads)
    episodes = int(np.clip(min(0.2 * count, useful / 3), 100, 10_000))
    fit = int(min(0.68 * count, useful, 300 * instance.n_edges))
    return {"episodes": episodes, "fit_episodes": fit}


def _held_out(fit_episodes: int) -> int:
    return max(30, fit_episodes // 20)


def _copies(instance: Instance) -> np.ndarray:
    """Each ad's copies: one for each match that it can make, and at least one."""
    stock = instance.supply.stock if instance.supply else np.ones(instance.n_ads, np.int64)
    return stock.clip(1, instance.horizon)


def _sizes(instance: Instance) -> tuple[int, float]:
    """The size of an episode's trace, and the copies that its arrivals are offered."""
    copies, demand = _copies(instance), instance.law.expected()[instance.edge_impressions]
    edges, nodes = copies[instance.edge_ads], instance.n_impressions + copies.sum()
    return (len(span_ends(instance)) - 1) * int(edges.sum() + nodes // 2), float(demand @ edges)


def _episode_cost(instance: Instance) -> float:
    size, offers = _sizes(instance)
    ordering = 3e-7 * (offers + instance.horizon)
    return 5e-5 + 3e-8 * size + (ordering if instance.supply else 2 * offline_cost(instance))


def span_ends(instance: Instance) -> np.ndarray:
    """The dynamic bound's blocks, cut into spans of at most a 64th to a 16th of the horizon."""
    parts = int(np.clip(4e5 / max(1, instance.n_edges), 16, 64))
    ends = lagrangian.dynamic_ends(instance)
    places = np.append(0, np.cumsum(-(-np.diff(ends) // max(1, instance.horizon // parts))))
    return np.rint(np.interp(np.arange(places[-1] + 1), places, ends)).astype(np.int64)


class Charges:
    """Fits the charges of one instance, and plays episodes. The largest weight counts as 1."""

    def __init__(self, instance: Instance) -> None:
        dynamic = lagrangian.dynamic_bound(instance)
        scale, horizon = instance.max_weight, instance.horizon
        owners = np.repeat(np.arange(instance.n_ads), _copies(instance))
        levels = 1 + np.arange(len(owners)) - np.searchsorted(owners, owners)
        self.copies = copies = Instance((instance.weights * instance.problem.available)[:, owners])
        weights = np.maximum(copies.edge_weights / scale, 1e-300)
        starts = horizon - span_ends(instance)[::-1]
        middles = (starts[:-1] + starts[1:] - 1) // 2
        draws = horizon - 1 - middles
        chances = np.array([instance.law.at(step) for step in middles])
        demand = np.array([instance.law.expected(step + 1) for step in middles])
        if isinstance(ads := dynamic.problems, Stocked):
            price = np.vectorize(price_of_spending, [float], excluded={0, 1})
            worth = price(ads.offers, ads.tables, draws[:, None], owners, levels, 1) / scale
        else:
            worth = np.array([dynamic.worth(t, owners) for t in draws]) / scale
        prices = lagrangian.prices_at(dynamic, draws) / scale
        units = 4 * lagrangian.usual_margins(instance, dynamic, draws) / scale
        graph = (copies.arrival_indptr, copies.edge_impressions, copies.edge_ads, weights)
        stages = (np.sqrt(draws / horizon) * STAGES).astype(np.int64)
        tables = (starts, chances, demand, worth, prices, units, stages)
        self.setting = kernels.Setting(*graph, *tables, levels, instance.weighted)

    def _zeros(self) -> Coefficients:
        shared = np.zeros((STAGES, kernels.SITUATIONS, kernels.FEATURES), np.float32)
        return shared, np.zeros((self.copies.n_edges, kernels.ROLES), np.float32)

    def start(self) -> Coefficients:
        """The charges (w - lambda - r)^+, which alone match the dynamic bound."""
        shared, own = self._zeros()
        shared[:, :, 0] = 1
        return shared, own

    def fit(self, episodes: Episodes) -> Coefficients:
        """Coefficients that lower the mean of the charged optimum on these episodes."""
        coefficients, mean = self.start(), self._zeros()
        batches = spans(episodes.count, 2 * -(-episodes.count // (2 * MOST_STEPS)))
        rates = [(0, axes, rate) for axes, rate in SHARED_RATES.items()]
        rates.append((1, (), OWN_RATE * min(1, episodes.count / OWN_EPISODES)))
        count = len(batches)
        parts = [(k, axes, lagrangian.Adam(rate, rate / 10, count)) for k, axes, rate in rates]
        for done, span in enumerate(track(batches, "fitting penalties")):
            arrivals = episodes.arrivals(span)
            # Two halves whatever the cores, so that sums round alike everywhere.
            halves = [(half, self._zeros()) for half in np.array_split(arrivals, 2)]
            list(thread_map(lambda half: self.play(coefficients, *half), halves))
            gradient = [halves[0][1][k] + halves[1][1][k] for k in range(2)]
            for k, axes, adam in parts:
                coefficients[k][...] -= adam.step(gradient[k].sum(axes, keepdims=True))
            for average, latest in zip(mean, coefficients, strict=True):
                average += (latest - average) * (6 / (done + 6))  # mostly of the last steps
        return mean

    def run(self, coefficients: Coefficients, episodes: Episodes, what: str) -> np.ndarray:
        """For each episode: the charged optimum, and its control variates."""
        batches = spans(episodes.count, max(5, episodes.count // 50))
        parts = thread_map(lambda s: self.play(coefficients, episodes.arrivals(s)), batches, what)
        return np.concatenate(list(parts))

    def play(
        self, coefficients: Coefficients, arrivals: np.ndarray, gradient: Coefficients | None = None
    ) -> np.ndarray:
        """The same for the given arrivals. Adds to `gradient`, if there is one."""
        setting, shape = self.setting, (len(self.setting.stages), self.copies.n_edges)
        features = np.empty((*shape, kernels.FEATURES), np.float32)
        situations, roles = np.empty((2, *shape), np.uint8)
        guides, last_free = np.empty((2, self.copies.n_ads), np.int64)
        trace = (features, situations, roles, guides)
        samples = np.empty((len(arrivals), 1 + kernels.CONTROLS))
        for sample, episode in zip(samples, arrivals, strict=True):
            check_interrupt()
            kernels.follow_guide(setting, episode, trace, sample[2:])
            charges = kernels.charge(setting, episode, trace, *coefficients)
            sample[:2] = kernels.match_charged(setting, episode, charges, last_free), charges[-1]
            if gradient:
                kernels.add_gradient(setting, episode, trace, last_free, gradient)
        return samples
