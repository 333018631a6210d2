"""A batch of decisions, as agents and value functions see it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from obm_gym.core import Instance, as_family
from obm_gym.core.problem import padded_to
from obm_gym.core.state import State, amounts_left, resumed
from obm_gym.core.step import legal_edges
from obm_gym.envs.observations import Observer

EXACT_STOCK = 2**22  # a float32 share tells this many units apart


class Turn:
    """One arrival in each of several episodes, all with the same time left.

    The *options* are the legal edges of each row's arrival, by row and then by ad. The scorer
    makes turns, and `Agent.scores` reads them. Do not write to their arrays.

    Attributes:
        impressions: (batch,) the types in hand, with n where nothing arrived.
        available: (batch, m) int8, the ads that can still take some edge.
        stock: (batch, m) what each ad has left, in the whole units of `instance.supply`. None if
            each ad is matched once.
        steps_left: t, which counts the arrival in hand, so t - 1 draws are to come.
        rows: (options,) each option's row.
        edges: (options,) its edge's number.
        ads: (options,) its ad.
        offsets: (batch + 1,) row r owns options `offsets[r]` to `offsets[r + 1] - 1`.
        noise: (batch,) uint64, fresh random bits for an agent that is not deterministic.
        memory: (batch, ...) what the agent's `begin` returned for these episodes.
        tallies: (batch, k) `available @ agent.tally`, if the agent has one.
        may_discard: (batch,) whether the discard is on offer, or None if no mask has narrowed
            the choice.
    """

    noise: np.ndarray
    memory: Any = None
    tallies: np.ndarray
    may_discard: np.ndarray | None = None

    def __init__(
        self,
        instance: Instance,
        impressions: np.ndarray,
        available: np.ndarray,
        steps_left: int,
        stock: np.ndarray | None = None,
        options: Any = None,  # (offsets, rows, edges), if the caller has them already
    ) -> None:
        if instance.supply and stock is None:
            raise ValueError("With capacities or budgets, a turn needs the stock that is left.")
        self.instance, self.steps_left = instance, steps_left
        self.impressions, self.available, self.stock = impressions, available, stock
        self.offsets, self.rows, self.edges = options or legal_edges(instance.problem, self.state())
        self.ads = instance.edge_ads[self.edges]

    def state(self) -> State:
        """The turn as the core's `State`, which shares its arrays."""
        problem = self.instance.problem
        return resumed(problem, self.impressions, self.available, self.stock, self.step)

    def narrow(self, masks: np.ndarray) -> None:
        """Keep only the actions that the (batch, m + 1) `masks` offer."""
        offered = masks[self.rows, self.ads] != 0
        if offered.all() and masks[:, -1].all():
            return
        self.rows, self.edges, self.ads = self.rows[offered], self.edges[offered], self.ads[offered]
        self.offsets = np.searchsorted(self.rows, np.arange(len(self) + 1))
        self.may_discard = (masks[:, -1] != 0) | (np.diff(self.offsets) == 0)

    @property
    def weights(self) -> np.ndarray:
        """(options,) each option's reward."""
        return self.instance.edge_weights[self.edges]

    @property
    def step(self) -> int:
        """The step in hand, from 0."""
        return self.instance.horizon - self.steps_left

    @property
    def left(self) -> np.ndarray:
        """(options,) the matches or the money that each option's ad has left."""
        return amounts_left(self.instance.problem, self, self.rows, self.ads)

    @property
    def share_left(self) -> np.ndarray:
        """(options,) the same, as a share of the ad's capacity or budget."""
        if self.stock is None or not self.instance.supply:
            return np.ones(len(self.ads))
        left = self.stock[0][self.ads] if len(self.stock) == 1 else self.stock[self.rows, self.ads]
        return left / self.instance.supply.stock[self.ads]  # one index is quicker, for `Matcher`

    def __len__(self) -> int:
        return len(self.impressions)

    def observations(self, observer: Observer | None = None, member: int = 0) -> dict[str, Any]:
        """The turn as a batch of the env's observations, in fresh arrays."""
        observer, state = observer or Observer(as_family(self.instance)), self.state()
        masks = np.zeros((len(self), observer.m + 1), np.int8)
        masks[self.rows, self.ads] = 1
        masks[:, -1] = 1 if self.may_discard is None else self.may_discard
        if observer.family.padded:
            idle = self.impressions == self.instance.n_impressions
            state = state._replace(
                impressions=np.where(idle, observer.n, self.impressions),
                available=padded_to(self.available, observer.m),
                stock=None if self.stock is None else padded_to(self.stock, observer.m),
            )
        return observer.show(state._replace(members=np.full(len(self), member)), masks)


def without_padding(instance: Instance, observation: Any) -> tuple[Any, int]:
    """What a family's env shows of a smaller member, cut to its size, and the env's discard."""
    m = instance.n_ads
    if not isinstance(observation, Mapping) or {"available", "action_mask"} - observation.keys():
        return observation, m
    available, masks = np.asarray(observation["available"]), np.asarray(observation["action_mask"])
    if masks.shape[-1] <= m + 1 or available[..., m:].any():
        return observation, m
    cut = {"available": available[..., :m], "action_mask": masks[..., [*range(m), -1]]}
    if "remaining" in observation:
        cut["remaining"] = np.asarray(observation["remaining"])[..., :m]
    return {**observation, **cut}, masks.shape[-1] - 1


def read_turns(
    instance: Instance, observation: Mapping[str, Any]
) -> tuple[list[tuple[np.ndarray, Turn]], np.ndarray, bool]:
    """One observation or a batch as ([(rows, their turn), ...], steps left, whether it was one).

    A row whose episode has ended is in no turn. Only what the mask offers is an option.
    """
    impressions, available, steps, single = read_observation(instance, observation)
    masks, turns = None, []
    if "action_mask" in observation:
        masks = np.atleast_2d(observation["action_mask"])
        if masks.shape != (len(steps), instance.n_ads + 1):
            raise ValueError(
                f"The observation's action_mask needs {instance.n_ads + 1} entries for each "
                f"arrival: the ads, then the discard. It has shape {masks.shape}."
            )
    stock = _read_stock(instance, observation, impressions, masks)
    for t in sorted(set(steps.tolist()) - {0}):
        rows = np.flatnonzero(steps == t)
        own = None if stock is None else stock[rows]
        turn = Turn(instance, impressions[rows], available[rows], t, own)
        if masks is not None:
            turn.narrow(masks[rows])
        turns.append((rows, turn))
    return turns, steps, single


def _read_stock(
    instance: Instance, observation: Mapping[str, Any], impressions: np.ndarray, masks: Any
) -> Any:
    if not (supply := instance.supply):
        return None
    shares = np.atleast_2d(np.asarray(observation.get("remaining", np.nan), np.float64))
    if shares.shape != (len(impressions), instance.n_ads) or not (abs(shares - 0.5) <= 0.5).all():
        raise ValueError("The observation needs remaining: a share from 0 to 1 for each ad.")
    stock = np.rint(shares * supply.stock).astype(np.int64)
    if supply.stock.max() > EXACT_STOCK and masks is not None:
        # The share is rounded. Where that leaves in doubt whether an edge fits, the mask decides.
        ample = Turn(instance, impressions, stock.astype(np.int8), 1, np.full_like(stock, 2**62))
        at, costs = (ample.rows, ample.ads), supply.costs[ample.edges]
        agreed = np.where(masks[at], np.maximum(stock[at], costs), np.minimum(stock[at], costs - 1))
        in_doubt = abs(agreed - stock[at]) <= supply.stock[ample.ads] / EXACT_STOCK + 1
        stock[at] = np.where(in_doubt, agreed, stock[at])
    return stock


def read_observation(
    instance: Instance, observation: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """One observation or a batch as (impressions, available, steps left, whether it was one)."""
    try:
        keys = "impression", "available", "time_left"
        impressions, available, time_left = (np.asarray(observation[key]) for key in keys)
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            "An observation is the env's dictionary, with impression, available and time_left."
        ) from None
    single, n, m = available.ndim == 1, instance.n_impressions, instance.n_ads
    available = np.atleast_2d(available)
    if available.shape != (impressions.size, m) or time_left.size != impressions.size:
        raise ValueError(
            f"The observation does not fit an instance with {m} ads: available has shape "
            f"{available.shape}, for {impressions.size} arrivals. Use the env's own instance."
        )
    impressions = impressions.astype(np.int64).ravel()
    # Even where none is forecast, a step may have no arrival. Its mask then offers no ad.
    idle = np.atleast_2d(observation.get("action_mask", [1, 1]))[:, :-1].sum(axis=1) == 0
    impressions = np.where(idle, np.minimum(impressions, n), impressions)  # a family's n is larger
    if not ((impressions >= 0) & (impressions < n + (instance.law.may_idle | idle))).all():
        raise ValueError(
            f"The observation's impression must be from 0 to {n - 1 + instance.law.may_idle}."
        )
    exact = time_left.astype(np.float64).ravel() * instance.horizon
    steps = np.rint(exact)
    if not ((abs(exact - steps) <= 1e-6 * exact) & (steps <= instance.horizon)).all():
        raise ValueError(
            f"The observation's time_left is not t / {instance.horizon} for any step t. "
            "Use the env's own instance, horizon included."
        )
    return impressions, (available != 0).astype(np.int8, order="C"), steps.astype(np.int64), single
