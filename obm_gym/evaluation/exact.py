"""Scoring with no sampling error: carry the distribution of the free ads forward in time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import live_edges
from obm_gym.compiled import spans
from obm_gym.evaluation.result import Evaluation
from obm_gym.evaluation.sampled import INVALID, edges_taken
from obm_gym.instances.instance import Instance
from obm_gym.policies.adapters import FunctionAgent, ModelAgent
from obm_gym.policies.agent import Agent
from obm_gym.policies.markov import SAMPLE_IT, MarkovCheck, no_exact_value
from obm_gym.policies.snapshot import is_ours
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

MAX_DECISIONS = 1.2e9  # (step, free ads, type) triples: about 22 ads
MAX_FOREIGN_DECISIONS = 2e7  # for a function or a model, which are slower to ask
BATCH_CELLS = 500_000


@dataclass(frozen=True)
class Decisions:
    """Some of one step's decisions: with chance `mass[k]`, row `rows[k]` takes `edges[k]`."""

    turn: Turn
    rows: np.ndarray
    actions: np.ndarray
    edges: np.ndarray  # negative for a discard or an invalid action
    mass: np.ndarray


def exact_decisions(instance: Instance) -> float:
    """The most decisions that exact scoring can meet, whatever the agent."""
    m = len(np.unique(instance.edge_ads[live_edges(instance)]))
    sets = total = 0
    for taken in range(min(m + 1, instance.horizon)):
        sets += math.comb(m, taken)
        total += sets
        if total > 1e18:
            break
    total += sets * max(0, instance.horizon - m - 1)
    return float(total * int(np.count_nonzero(instance.probabilities)))


def check_exact(instance: Instance, most: float = MAX_DECISIONS) -> None:
    """Refuse an instance with too many states to score exactly."""
    most /= max(1, instance.n_ads / 64)  # a decision costs more where a row of free ads is long
    limits.check_limit("states to score exactly", exact_decisions(instance), most, SAMPLE_IT)


def decisions(agent: Agent) -> Iterator[Decisions]:
    """Every decision that the agent can meet, with its probability."""
    instance, m = agent.instance, agent.instance.n_ads
    if agent.kind == "history":
        raise no_exact_value("its choices depend on the episode so far")
    foreign = isinstance(agent, FunctionAgent | ModelAgent)
    check_exact(instance, MAX_FOREIGN_DECISIONS if foreign else MAX_DECISIONS)
    check = MarkovCheck(agent) if foreign or not is_ours(agent) else None

    types = np.flatnonzero(instance.probabilities)
    states, chance = _pack(np.ones((1, m), np.int8)), np.ones(1)
    for t in track(range(instance.horizon, 0, -1), "exact score"):
        reached: list[tuple[np.ndarray, np.ndarray]] = []
        for span in spans(len(states), max(1, BATCH_CELLS // (len(types) * m))):
            packed = np.repeat(states[span.start : span.stop], len(types), axis=0)
            available = np.unpackbits(packed, axis=1, count=m, bitorder="little").view(np.int8)
            turn = agent.turn(np.tile(types, len(span)), available, t)
            rows, actions, shares = agent.chances(turn)
            if isinstance(agent, ModelAgent) and agent.recurrent:
                raise no_exact_value("the model is recurrent")
            if check:
                check.record(turn, actions)
            mass = np.outer(chance[span.start : span.stop], instance.probabilities[types]).ravel()
            edges = edges_taken(turn, rows, actions)
            yield Decisions(turn, rows, actions, edges, mass[rows] * shares)

            after, matched = packed[rows], np.flatnonzero(edges >= 0)
            ads = actions[matched]
            after[matched, ads >> 3] ^= (1 << (ads & 7)).astype(np.uint8)
            reached.append(_merge(after, mass[rows] * shares))
        states, chance = _merge(*(np.concatenate(part) for part in zip(*reached, strict=True)))
    if check:
        check.verify()


def score_exactly(agent: Agent) -> Evaluation:
    instance = agent.instance
    z, invalid = np.zeros(instance.n_edges), 0.0
    for step in decisions(agent):
        matched = step.edges >= 0
        z += np.bincount(step.edges[matched], step.mass[matched], instance.n_edges)
        invalid += float(step.mass[step.edges == INVALID].sum())
    mean = float((z * instance.edge_weights).sum())
    return Evaluation(
        mean=mean, stderr=0.0, exact=True, invalid_actions=invalid, rewards=np.empty(0), z=z
    )


def _pack(available: np.ndarray) -> np.ndarray:
    padded = np.pad(available, ((0, 0), (0, -available.shape[1] % 64)))
    return np.packbits(padded, axis=1, bitorder="little")


def _merge(states: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `states`, and the total mass of each."""
    width = states.shape[1]
    keys = states.view(np.uint64 if width == 8 else f"V{width}").ravel()
    distinct, groups = np.unique(keys, return_inverse=True)
    return distinct.view(np.uint8).reshape(-1, width), np.bincount(groups, mass)
