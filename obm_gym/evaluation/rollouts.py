"""Where an agent loses to a reference agent, by rollouts.

Fix an episode. Let H_t be its reward when the agent plays the first t steps, and the reference the
rest. H_0 - H_T is the reference's lead, and H_t - H_(t+1) is the part of it that the decision at
step t caused. That is 0 wherever both act alike, so only the other steps need a rollout.

A rollout starts at step 0, with the agent's actions forced. So a reference that has a memory has
seen the whole episode by the time that it takes over.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.core import Episodes
from obm_gym.evaluation.sampled import FREE, Batch, noise_of, play_rows
from obm_gym.policies.agent import Agent


class Splits(NamedTuple):
    """The decisions at which the reference would have acted otherwise, by episode and then step."""

    rows: np.ndarray  # the episode
    steps: np.ndarray
    impressions: np.ndarray
    actions: np.ndarray  # the agent's
    advice: np.ndarray  # the reference's
    parts: np.ndarray  # an unbiased estimate of H_t - H_(t+1). An episode's sum to its lead.
    batch: Batch  # the episodes
    played: np.ndarray  # (episodes, steps) all of the agent's actions
    rewards: np.ndarray  # (episodes,) the agent's


def roll_out(agent: Agent, reference: Agent, episodes: Episodes, most: int) -> Splits:
    """Play both, and roll out a random sample of about `most` of the splits."""
    size = 100 * episodes.count * int(episodes.source.lengths.max())
    limits.check_memory("The regret", size, "Ask for fewer episodes.")
    batch, everyone = Batch.of(agent, episodes), np.arange(episodes.count)
    types, references = batch.arrivals.types, batch._replace(noise=noise_of(reference, episodes))
    clock = np.arange(types.shape[1])
    rewards, actions = play_rows(agent, batch, everyone)
    _, advice = play_rows(reference, references, everyone, actions.__getitem__)
    rows, steps = at = np.nonzero((actions != advice) & (types < episodes.family.n_impressions))

    chance = min(1.0, most / max(len(rows), 1))
    drawn = np.random.default_rng(episodes.key).random(len(rows)) < chance
    # H is constant between two splits, so the H after one is the H before the next.
    first = np.diff(rows, prepend=-1) > 0
    needed = np.flatnonzero(first | drawn | np.roll(drawn, 1))

    def forced(chosen: slice) -> np.ndarray:
        own, until = rows[needed[chosen]], steps[needed[chosen], None]
        return np.select([clock < until, clock == until], [actions[own], advice[own]], FREE)

    before = np.zeros(len(rows))
    before[needed] = play_rows(reference, references, rows[needed], forced, keep=False)[0]
    after = np.where(np.roll(first, -1), rewards[rows], np.roll(before, -1))
    parts = np.where(drawn, before - after, 0) / chance
    if chance < 1:  # what the sample misses of an episode's lead has mean 0, and is shared out
        leads = np.bincount(rows[first], before[first] - rewards[rows[first]], episodes.count)
        missed = leads - np.bincount(rows, parts, episodes.count)
        parts += missed[rows] / np.bincount(rows)[rows]
    return Splits(rows, steps, types[at], actions[at], advice[at], parts, batch, actions, rewards)


def totals_by(keys: Any, size: int, splits: Splits, episodes: Episodes) -> tuple[Any, Any]:
    """For each key below `size`, the mean of an episode's parts that have it, and its error."""
    count, records = episodes.count, episodes.source.repeats(episodes.numbers)
    means, errors = np.bincount(keys, splits.parts, size) / count, np.full(size, np.nan)
    # As in `standard_error`, the larger error stands: by episode, or by record.
    for units in (np.arange(count), *([] if records is None else [records])):
        if len(sizes := np.bincount(units)) > 1:
            sums = sparse.csr_array((splits.parts, (units[splits.rows], keys)), (len(sizes), size))
            crossed = 2 * means * (sizes @ sums)
            squares = (sums**2).sum(axis=0) - crossed + means**2 * (sizes @ sizes)
            errors = np.fmax(errors, np.sqrt(squares.clip(0) / (1 - 1 / len(sizes))) / count)
    return means, errors
