"""`trace`: an agent's episodes, step by step and by label."""

from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core import Episodes, as_family
from obm_gym.core.state import amounts_left
from obm_gym.core.step import INVALID
from obm_gym.evaluation.sampled import Batch, play_rows, replay
from obm_gym.policies.adapters import member_agents
from obm_gym.policies.agent import Agent
from obm_gym.readers.loading import FamilyLike, load_instance_or_family


def trace(
    agent: Any,
    instance: FamilyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> dict[str, np.ndarray]:
    """Which arrival went to which ad, in the episodes that `evaluate` plays.

    Args:
        agent: As for `evaluate`.
        instance: An instance, a spec, a path, or a family.
        episodes: How many. Default: one, or each row of `arrivals` once.
        seed: As for `evaluate`.
        arrivals: As for `evaluate`.
        mask_discard: As for `evaluate`.

    Returns:
        Columns with a row for each step, which `pandas.DataFrame` accepts. `episode` and `step`
        count from 0. `impression` and `ad` are labels, or None for no arrival and for a discard.
        An episode's `reward` sums to what it earns in `evaluate`. `left` is the matches or the
        money that the ad then has, or NaN. `invalid` marks a masked action, which counts as a
        discard. On a family, `instance` is the member's position.
    """
    family = as_family(load_instance_or_family(instance))
    played = Episodes.of(family, episodes, seed, arrivals, usual=1)
    size = 200 * played.count * int(played.source.lengths.max())
    limits.check_memory("The trace", size, "Ask for fewer episodes.")
    agents = member_agents(agent, family, mask_discard, played.source.may_idle)
    parts = [_columns(agents(int(part.members[0])), part) for part in played.split()]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(columns["episode"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _columns(agent: Agent, episodes: Episodes) -> dict[str, np.ndarray]:
    """The trace of episodes that all play one instance."""
    instance, batch = episodes.instance, Batch.of(agent, episodes)
    (types, lengths), everyone = batch.arrivals, np.arange(episodes.count)
    _, actions = play_rows(agent, batch, everyone)
    results, rewards, left = np.empty((3, *types.shape))
    state, ads = batch.start(), np.minimum(actions, instance.n_ads)
    for at, outcome in enumerate(replay(batch, state, actions)):
        results[:, at], rewards[:, at] = outcome.results, outcome.rewards
        left[:, at] = amounts_left(instance.problem, state, everyone, ads[:, at] % instance.n_ads)
    ads[results == INVALID] = instance.n_ads
    rows, steps = real = np.nonzero(np.arange(types.shape[1]) < lengths[:, None])
    impressions = np.minimum(types[real], instance.n_impressions)
    return {
        "episode": episodes.numbers[rows],
        **({} if episodes.family.single else {"instance": episodes.members[rows]}),
        "step": steps,
        "impression": np.array([*instance.impression_labels, None], object)[impressions],
        "ad": np.array([*instance.ad_labels, None], object)[ads[real]],
        "reward": rewards[real],
        "left": np.where(ads < instance.n_ads, left, np.nan)[real],
        "invalid": results[real] == INVALID,
    }
