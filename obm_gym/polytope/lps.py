"""The exact LPs (2) and (3), written out in full. They and the DP check each other."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.ceilings.exact.optimum import optimum
from obm_gym.ceilings.polyhedral.solver import LinearProgram
from obm_gym.core import Instance, require
from obm_gym.intervals import Ceiling
from obm_gym.readers.loading import InstanceLike, load_instance

MAX_ENTRIES = 1_000_000  # non-zero coefficients: about 7 ads and 7 steps
ERROR = 1e-9  # the share of the optimum by which an LP may miss it


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueLP(Ceiling):
    """The solution of LP (2).

    Attributes:
        values: `values[t - 1, i, S]` is v*_t(i, S), with S a bit mask of the free ads.
    """

    values: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyLP(Ceiling):
    """The solution of LP (3).

    Attributes:
        z: Its projection (4), the chance that each edge is matched.
    """

    z: np.ndarray = field(repr=False)


def value_lp(instance: InstanceLike) -> ValueLP:
    """LP (2): the least value function that no action can beat.

    Args:
        instance: The paper's problem, with up to about 7 ads.

    Returns:
        The optimum, and the value of every state.
    """
    problem = _tiny(instance)
    p, horizon, (edges, states, after) = problem.probabilities, problem.horizon, _actions(problem)
    rows, gains = _flow_rows(problem)
    unit = gains.max() or 1.0
    # (2b) and (2c) are the dual of (3), with a row for each action. The variables are
    # p_i v_t(i, S), so a rare type's large value is as small as it is unlikely. One solution is
    # the least in every state at once, so their plain sum has the same one as (2a).
    shares = _maximise(-np.ones(rows.shape[0]), -rows.T.tocsr(), -gains / unit)
    means = shares.reshape(horizon, len(p), -1).sum(axis=1) * unit
    later = np.vstack([0 * means[0], means[:-1]])[:, after]
    worth = np.append(problem.edge_weights, 0)[edges] + later
    values = np.zeros((horizon, len(p), means.shape[1]))
    np.maximum.at(values.reshape(horizon, -1).T, states, worth.T)
    return ValueLP(value=_verified(problem, p @ values[-1, :, -1]), kind="exact", values=values)


def policy_lp(instance: InstanceLike) -> PolicyLP:
    """LP (3): the best flow of probability through states and actions.

    Args:
        instance: The paper's problem, with up to about 7 ads.

    Returns:
        The optimum, and how often an optimal policy matches each edge.
    """
    problem = _tiny(instance)
    (rows, gains), edges = _flow_rows(problem), np.tile(_actions(problem)[0], problem.horizon)
    starts = np.zeros((problem.horizon, problem.n_impressions, 1 << problem.n_ads))
    starts[-1, :, -1] = 1  # every ad is free at the first step
    flows = np.bincount(edges + 1, _maximise(gains, rows, starts.ravel()))[1:]
    z = problem.probabilities[problem.edge_impressions] * flows
    return PolicyLP(value=_verified(problem, z @ problem.edge_weights), kind="exact", z=z)


def _verified(instance: Instance, value: float) -> float:
    if abs(value - (best := optimum(instance).value)) > ERROR * best:
        raise ValueError(
            f"The exact LP gives {value:.12g} where the DP gives {best:.12g}: the weights or "
            "probabilities differ too much in size for HiGHS. Use optimum."
        )
    return float(value)


def _tiny(instance: InstanceLike) -> Instance:
    problem = load_instance(instance)
    require(problem, "The exact LP")
    n = problem.n_impressions
    entries = problem.horizon * (n + problem.n_edges / 2) * (n + 1) * 2.0 ** min(problem.n_ads, 900)
    limits.check_limit("coefficients in the exact LP", entries, MAX_ENTRIES, "Use optimum.")
    return problem


def _actions(instance: Instance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each action of a step: its edge or -1 to discard, its state i 2^m + S, and the S after it."""
    n, m = instance.n_impressions, instance.n_ads
    edges = np.append(np.arange(instance.n_edges), np.full(n, -1))
    types = np.append(instance.edge_impressions, np.arange(n))
    bits = np.append(1 << instance.edge_ads, np.zeros(n, np.int64))
    k, free = np.nonzero(bits[:, None] & ~np.arange(1 << m) == 0)
    return edges[k], (types[k] << m) + free, free ^ bits[k]


def _flow_rows(instance: Instance) -> tuple[sparse.csr_array, np.ndarray]:
    """The rows of (3), one for each state (t, i, S), and each column's p_i w_ij.

    A column is an action at some t. Its flow is divided by p_i, so that a rare type's is not lost
    in the solver's tolerance. A row has the flow out of its state, less the inflow of (3c).
    """
    (edges, states, after), horizon = _actions(instance), instance.horizon
    chances, columns = instance.probabilities[states >> instance.n_ads], np.arange(len(edges))
    out = sparse.csr_array((np.ones(len(edges)), (states, columns)))
    into = sparse.vstack([sparse.csr_array((chances, (after, columns)))] * instance.n_impressions)
    now, before = sparse.eye_array(horizon), sparse.eye_array(horizon, k=1)
    rows = sparse.kron(now, out, "csr") - sparse.kron(before, into, "csr")
    return rows, np.tile(chances * np.append(instance.edge_weights, 0)[edges], horizon)


def _maximise(objective: np.ndarray, rows: sparse.csr_array, bounds: np.ndarray) -> np.ndarray:
    """The best x >= 0 with `rows @ x <= bounds`."""
    program = LinearProgram(objective, tolerance=1e-10)
    program.add_rows(rows, bounds)
    solution = program.solve()
    assert solution is not None
    return solution[0]
