"""`evaluate`, and the paired comparison of two agents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from scipy.special import stdtrit

from obm_gym.errors import checked_confidence, whole_number
from obm_gym.evaluation.exact import score_exactly
from obm_gym.evaluation.result import Evaluation
from obm_gym.evaluation.sampled import sample
from obm_gym.instances.episodes import Episodes
from obm_gym.intervals import standard_error
from obm_gym.policies.adapters import as_agent
from obm_gym.readers.loading import InstanceLike, load_instance


def evaluate(
    agent: Any,
    instance: InstanceLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    exact: bool = False,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Evaluation:
    """The agent's expected reward in an episode.

    Args:
        agent: An `Agent`, an object with `act(obs)`, a function of one observation, or a
            Stable-Baselines3 model, which plays its most likely legal action.
        episodes, seed: The episodes that an env plays after `reset(seed=seed)`. Every call with
            one seed sees the same arrivals, so results pair up episode by episode.
        exact: Sum over all states, with no sampling error. Refused if they are too many, or if
            the agent depends on history or on chances that it does not declare.
        arrivals: Recorded episodes to play in place of sampled ones: T types, or a row of T each.
        mask_discard: Show a function or a model the masks of `MaskDiscard`, if it was trained so.
    """
    problem = load_instance(instance)
    player = as_agent(agent, problem, mask_discard)
    if not exact:
        return sample(player, Episodes.of(problem, episodes, seed, arrivals))
    if arrivals is not None:
        raise ValueError("An exact score is over all arrivals. Give exact or arrivals, not both.")
    return score_exactly(player)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The first agent's mean reward less the second's, with a confidence interval for it."""

    difference: float
    stderr: float
    low: float
    high: float
    confidence: float
    first: Evaluation
    second: Evaluation


def compare(
    first: Any,
    second: Any,
    instance: InstanceLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    mask_discard: bool = False,
) -> Comparison:
    """Play two agents on the same arrivals, and give Student's interval for their difference.

    Pairing cancels the luck of the arrivals, so the error is far below that of either mean.
    The arguments are those of `evaluate`.
    """
    problem, confidence = load_instance(instance), checked_confidence(confidence)
    episodes = whole_number("episodes", episodes, 2)
    players = [as_agent(agent, problem, mask_discard) for agent in (first, second)]
    one, other = (sample(player, Episodes.of(problem, episodes, seed)) for player in players)
    differences = one.rewards - other.rewards
    mean, stderr = float(differences.mean()), standard_error(differences)
    margin = float(stdtrit(episodes - 1, (1 + confidence) / 2)) * stderr
    return Comparison(
        difference=mean,
        stderr=stderr,
        low=mean - margin,
        high=mean + margin,
        confidence=confidence,
        first=one,
        second=other,
    )
