"""Scoring by simulation, with a batch of episodes in step."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from obm_gym.ceilings.result import episodes_error
from obm_gym.compiled import kernel, spans, thread_map
from obm_gym.envs.common import outside_space
from obm_gym.evaluation.result import Evaluation
from obm_gym.instances.arrival_kernels import Episodes
from obm_gym.instances.arrivals import episode_keys, mix, seed_key
from obm_gym.instances.graph_kernels import edge_between, edge_totals
from obm_gym.policies.adapters import FunctionAgent
from obm_gym.policies.agent import Agent
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

BATCH_CELLS = 1_500_000  # episodes x (ads + steps + tallies) in a batch
FEWEST_IN_BATCH, MOST_IN_BATCH = 16, 2048
NO_EDGE, INVALID = -1, -2


def sample(agent: Agent, source: Episodes) -> Evaluation:
    """Play the episodes. The result does not depend on the batches or the threads."""
    instance = source.instance
    # The agent's coin is apart from the arrivals', and says nothing about them.
    coin = mix(mix(source.key, np.full(1, 2**63, np.uint64)), np.full(1, seed_key(agent.seed)))[0]

    def run(span: range) -> tuple[np.ndarray, np.ndarray, int]:
        arrivals, noise = source.arrivals(span), episode_keys(coin, span)
        if isinstance(agent, FunctionAgent):
            edges = np.array([_play_alone(agent, episode) for episode in arrivals])
        else:
            quick = agent.play(arrivals, noise)
            edges = _play_in_step(agent, arrivals, noise) if quick is None else quick
        totals, uses = edge_totals(edges, instance.edge_weights)
        return totals, uses, int(np.count_nonzero(edges == INVALID))

    width = instance.n_ads + instance.horizon + (0 if agent.tally is None else agent.tally.shape[1])
    size = int(np.clip(BATCH_CELLS // width, FEWEST_IN_BATCH, MOST_IN_BATCH))
    size = max(1, min(size, 10 * BATCH_CELLS // width))  # unless even those few are huge
    if isinstance(agent, FunctionAgent):
        size = max(1, 20_000 // instance.horizon)
    batches = spans(source.count, size)
    results = (thread_map if agent.threaded else map)(run, batches)
    rewards, counts, invalid = [], np.zeros(instance.n_edges), 0
    for totals, used, mistakes in track(results, "episodes", len(batches)):
        rewards.append(totals)
        counts += used
        invalid += mistakes
    values = np.concatenate(rewards)
    return Evaluation(
        mean=float(values.mean()),
        stderr=episodes_error(values, source),
        exact=False,
        invalid_actions=invalid,
        rewards=values,
        z=counts / source.count,
    )


def _play_in_step(agent: Agent, arrivals: np.ndarray, noise: np.ndarray) -> np.ndarray:
    instance, count = agent.instance, len(arrivals)
    available = np.ones((count, instance.n_ads), np.int8)
    tally = sparse.csr_array((instance.n_ads, 0) if agent.tally is None else agent.tally)
    tallies = np.tile(np.asarray(tally.sum(axis=0), np.float64), (count, 1))
    terms = (tally.indptr.astype(np.int64), tally.indices.astype(np.int64), 1.0 * tally.data)
    memory, edges = agent.begin(noise), np.empty((instance.horizon, count), np.int64)
    for step in range(instance.horizon):
        # A copy, since a view would hand the agent the later arrivals too.
        impressions = arrivals[:, step].copy()
        turn = Turn(instance, impressions, available, instance.horizon - step)
        turn.memory, turn.tallies = memory, tallies
        if agent.kind != "deterministic":
            turn.noise = mix(noise, np.full(1, 2**32 + step, np.uint64))
        edges[step] = edges_taken(turn, np.arange(count), agent.choose(turn))
        _take(edges[step], instance.edge_ads, available, tallies, *terms)
        memory = turn.memory
    return np.ascontiguousarray(edges.T)


def _play_alone(agent: FunctionAgent, arrivals: np.ndarray) -> np.ndarray:
    """One episode, through the env itself."""
    instance, env = agent.instance, agent.env
    observation, _ = env.reset(options={"arrivals": arrivals})
    edges = np.full(len(arrivals), NO_EDGE)
    for step, i in enumerate(arrivals):
        action = agent.ask(observation)
        observation, reward, _, _, info = env.step(action)
        if reward:
            edges[step] = edge_between(instance.indptr, instance.edge_ads, i, action)
        elif info["invalid_action"]:
            edges[step] = INVALID
    return edges


def edges_taken(turn: Turn, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The edge that each action takes in its row, or NO_EDGE, or INVALID if it is masked."""
    instance = turn.instance
    graph = (instance.indptr, instance.edge_ads)
    edges, stray = _edges_taken(*graph, turn.impressions, turn.available, rows, actions)
    if stray >= 0:
        raise outside_space(int(actions[stray]), instance.n_ads)
    return edges


@kernel
def _edges_taken(
    indptr: np.ndarray,
    ads: np.ndarray,
    impressions: np.ndarray,
    available: np.ndarray,
    rows: np.ndarray,
    actions: np.ndarray,
) -> tuple[np.ndarray, int]:
    m, edges = available.shape[1], np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        row, ad = rows[k], actions[k]
        if not 0 <= ad <= m:
            return edges, k
        edges[k] = NO_EDGE
        if ad < m:
            edge = edge_between(indptr, ads, impressions[row], ad)
            edges[k] = edge if edge >= 0 and available[row, ad] else INVALID
    return edges, -1


@kernel
def _take(
    edges: np.ndarray,
    ads: np.ndarray,
    available: np.ndarray,
    tallies: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    amounts: np.ndarray,
) -> None:
    for row in range(len(edges)):
        if edges[row] >= 0:
            ad = ads[edges[row]]
            available[row, ad] = 0
            for k in range(starts[ad], starts[ad + 1]):
                tallies[row, columns[k]] -= amounts[k]
