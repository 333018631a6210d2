"""Scoring with no sampling error: carry the distribution of what is left forward in time."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from obm_gym import limits
from obm_gym.compiled import spans
from obm_gym.core import Arrivals, Instance, State, arrivals_for, as_family, start
from obm_gym.core.step import INVALID, MATCHED, Outcome, step
from obm_gym.evaluation.sampled import hint_if_slow
from obm_gym.intervals import Evaluation
from obm_gym.policies.adapters import Adapter
from obm_gym.policies.agent import Agent
from obm_gym.policies.markov import SAMPLE_IT, MarkovCheck, no_exact_value
from obm_gym.policies.snapshot import is_ours
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

MAX_DECISIONS = 1.2e9  # (step, free ads, type) triples: about 22 ads
MAX_BATCH_DECISIONS, MAX_FUNCTION_DECISIONS = 1e8, 2e7  # users' policies are slower to ask
MAX_LEVELS = 5_000_000  # amounts of one budget, times its distinct bids
COUNTLESS = 1e18
BATCH_CELLS = 500_000


@dataclass(frozen=True)
class Decisions:
    """Some of one step's decisions: with chance `mass[k]`, row `rows[k]` takes `actions[k]`.

    `hidden[k, h]` is the chance of that row's stock and action together with the arrivals' hidden
    state h, given the row's type. Independent arrivals have one hidden state.
    """

    step: int
    turn: Turn
    rows: np.ndarray
    actions: np.ndarray
    outcome: Outcome
    mass: np.ndarray
    hidden: np.ndarray


def exact_decisions(instance: Instance) -> float:
    """The most decisions that exact scoring can meet, whatever the agent."""
    law, horizon = instance.law, instance.horizon
    if supply := instance.supply:
        # Counting a large budget's amounts is slow. An ad has at least one for each time that it
        # can pay its dearest edge, and those alone may be too many.
        edges, dearest = instance.live_edges, np.zeros(instance.n_ads, np.int64)
        np.maximum.at(dearest, instance.edge_ads[edges], supply.costs[edges])
        times = (supply.stock // dearest.clip(1))[dearest > 0]
        if np.log1p(times.clip(0, (horizon - 1) // instance.n_ads)).sum() > math.log(COUNTLESS):
            return COUNTLESS
    counts = _states_by_matches(instance)
    outcomes = np.diff(law.periods.indptr) + (law.idle > 0)
    steps = np.arange(min(len(counts), horizon))
    early = float(np.cumsum(counts)[steps] @ outcomes[law.period(steps)])
    return early + float(counts.sum() * (np.diff(np.maximum(law.starts, len(steps))) @ outcomes))


def _states_by_matches(instance: Instance) -> np.ndarray:
    """How many states are first reached after 0, 1, ... matches, or enough to show too many."""
    edges, most = instance.live_edges, instance.horizon - 1
    ads, counts = instance.edge_ads[edges], [1.0]
    if not instance.supply:
        m = len(np.unique(ads))
        while len(counts) <= min(m, most) and counts[-1] < COUNTLESS:
            counts.append(float(math.comb(m, len(counts))))
        return np.array(counts)
    order, total = np.argsort(ads, kind="stable"), np.ones(1)
    distinct, starts = np.unique(ads[order], return_index=True)
    by_ad = np.split(instance.supply.costs[edges[order]], starts)[1:]
    for ad, costs in zip(distinct, by_ad, strict=True):
        own = _levels_by_matches(int(instance.supply.stock[ad]), np.unique(costs), most)
        if len(own) * len(total) > 1e8:
            return np.array([1, COUNTLESS])
        if (total := np.convolve(total, own)[: most + 1]).sum() > COUNTLESS:
            break
    return total


def _levels_by_matches(stock: int, costs: np.ndarray, most: int) -> np.ndarray:
    """The same for the amounts that one ad can have left."""
    if len(costs) == 1:
        return np.ones(min(stock // costs[0], most) + 1)
    seen, fresh, counts = {stock}, {stock}, [1.0]
    while fresh and len(counts) <= most:
        if len(seen) * len(costs) > MAX_LEVELS:
            return np.array([1, COUNTLESS])
        fresh = {left - cost for left in fresh for cost in costs.tolist() if cost <= left} - seen
        seen |= fresh
        counts.append(len(fresh))
    return np.array(counts)


def check_exact(instance: Instance, most: float = MAX_DECISIONS, remedy: str = SAMPLE_IT) -> None:
    """Refuse an instance with too many states to score exactly."""
    most /= max(1, instance.n_ads / (1 if instance.supply else 64))  # a long state costs more
    limits.check_limit("states to score exactly", exact_decisions(instance), most, remedy)


def decisions(
    agent: Agent, source: Arrivals | None = None, member: int = 0, remedy: str = SAMPLE_IT
) -> Iterator[Decisions]:
    """Every decision that the agent can meet, with its probability. A refusal offers `remedy`."""
    source = source or arrivals_for(as_family(agent.instance))
    instance, chain, most = agent.instance, source.chain(member), MAX_DECISIONS
    if agent.kind == "history":
        raise no_exact_value("its choices depend on the episode so far", remedy)
    if isinstance(agent, Adapter):
        most = MAX_BATCH_DECISIONS if agent.batched else MAX_FUNCTION_DECISIONS
    envelope = source.envelope(member)
    if not (source.fixed and agent.kind == "deterministic"):  # or there is one state at each step
        # A hidden state costs about a twentieth of a decision.
        check_exact(envelope, min(most, 20 * MAX_DECISIONS / chain.hidden), remedy)
    trusted = is_ours(agent) and not isinstance(agent, Adapter)
    check = None if trusted else MarkovCheck(agent, source, member, remedy)
    width = instance.n_ads + agent.memory_size + int(chain.hidden)

    # The chance of each stock, together with each hidden state.
    states, chance = _pack(start(instance.problem, [0])), chain.start[None]
    for at, (types, odds) in enumerate(track(chain.moves, "exact score", envelope.horizon)):
        reached, t = [], max(instance.horizon - at, 1)
        for span in spans(len(states), max(1, BATCH_CELLS // (len(types) * width))):
            packed = np.repeat(states[span.start : span.stop], len(types), axis=0)
            turn = shown = _turn(agent, np.tile(types, len(span)), packed, t)
            if check:  # a user's agent gets a copy, in case it writes to it
                shown = _turn(agent, turn.impressions.copy(), packed, t)
            started = time.monotonic()
            rows, actions, shares = answer = agent.chances(shown)
            if check:
                check.record(at, shown, types, answer)
            if check and (at, span.start) == (1, 0) and not source.fixed:
                seconds = (time.monotonic() - started) / len(turn) * exact_decisions(envelope)
                hint_if_slow(agent, seconds)
            before, after = chance[span.start : span.stop], turn.state().take(rows)
            joint = (before @ odds).reshape(len(turn), -1)[rows] * shares[:, None]
            outcome, hidden = _step(agent, after, actions), before[rows // len(types)]
            mass = joint.sum(axis=1)
            yield Decisions(at, turn, rows, actions, outcome, mass, hidden * shares[:, None])
            reached.append(_merge(_pack(after), joint))
        states, chance = _merge(*(np.concatenate(part) for part in zip(*reached, strict=True)))
    if check:
        check.verify()


def _step(agent: Agent, state: State, actions: np.ndarray) -> Outcome:
    """The step on the agent's own instance. An adapter may have chosen among padded actions."""
    instance = agent.instance
    if not isinstance(agent, Adapter) or agent.observer.m == instance.n_ads:
        return step(instance.problem, state, actions)
    outcome = step(instance.problem, state, np.minimum(actions, instance.n_ads))
    outcome.results[(actions >= instance.n_ads) & (actions != agent.observer.m)] = INVALID
    return outcome


def score_exactly(agent: Agent, source: Arrivals | None = None, member: int = 0) -> Evaluation:
    """The agent's expected reward on a member, by default under its own instance's forecast."""
    instance, name = agent.instance, source.name if source else None
    z, invalid = np.zeros(instance.n_edges), 0.0
    for taken in decisions(agent, source, member):
        results, edges, _ = taken.outcome
        matched = results == MATCHED
        z += np.bincount(edges[matched], taken.mass[matched], instance.n_edges)
        invalid += float(taken.mass[results == INVALID].sum())
    mean = float((z * instance.edge_weights).sum())
    return Evaluation(mean=mean, exact=True, invalid_actions=invalid, z=z, arrivals=name)


# Between steps a state is a row of bytes: the stock, or where each ad has one use, a bit for each.


def _pack(state: State) -> np.ndarray:
    if state.stock is not None:
        return state.stock.view(np.uint8)
    rows, m = state.available.shape
    padded = np.zeros((rows, m + -m % 64), np.int8)
    padded[:, :m] = state.available
    return np.packbits(padded, bitorder="little").reshape(rows, -1)


def _turn(agent: Agent, types: np.ndarray, states: np.ndarray, t: int) -> Turn:
    if supply := agent.instance.supply:
        stock = states.view(np.int64).copy()
        return agent.turn(types, (stock >= supply.cheapest).view(np.int8), t, stock)
    available = np.unpackbits(states, axis=1, count=agent.instance.n_ads, bitorder="little")
    return agent.turn(types, available.view(np.int8), t)


def _merge(states: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `states`, and for each the sum of its rows of `mass`."""
    width = states.shape[1]
    keys = states.view(np.uint64 if width == 8 else f"V{width}").ravel()
    distinct, groups = np.unique(keys, return_inverse=True)
    cells = (groups[:, None] * mass.shape[1] + np.arange(mass.shape[1])).ravel()
    totals = np.bincount(cells, mass.ravel()).reshape(len(distinct), -1)
    return distinct.view(np.uint8).reshape(-1, width), totals
