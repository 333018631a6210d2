"""`evaluate`, the paired comparison of two agents, and the episodes that both play."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core import Episodes, arrivals_for, as_family
from obm_gym.errors import checked_confidence, whole_number
from obm_gym.evaluation.exact import score_exactly
from obm_gym.evaluation.sampled import sample
from obm_gym.intervals import Estimate, Evaluation, mean_of, sampled
from obm_gym.policies.adapters import member_agents
from obm_gym.progress import map_members
from obm_gym.readers.loading import FamilyLike, load_instance_or_family


def evaluate(
    agent: Any,
    instance: FamilyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    exact: bool = False,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Evaluation:
    """The agent's expected reward in an episode.

    Args:
        agent: A baseline or other `Agent`, a `BatchPolicy`, a function of one observation, an
            object with `act(obs)`, or a Stable-Baselines3 model, which plays its most likely legal
            action. A class, or a function whose first argument is called `instance`, is called to
            make one for each instance.
        instance: An instance, a spec, a path, or a family.
        episodes: How many to play. Default: 10,000, or each row of `arrivals` once.
        seed: They are the episodes that an env plays after `reset(seed=seed)`. Every call with
            one seed sees the same arrivals, so results pair up episode by episode.
        exact: Sum over all states, with no sampling. Refused if they are too many, or if the agent
            depends on history or on chances that it does not declare.
        arrivals: What really comes, while the agent is still told the instance's probabilities: a
            process such as `IndependentArrivals`, a spec such as "shift:sigma=1", a function
            `(instance, rng)` that returns an episode's types, or rows of T types. With `episodes`,
            rows are played again and again, so that a randomized agent gets an error bar.
        mask_discard: Show a function or a model the masks of `MaskDiscard`, if it was trained so.

    Returns:
        The mean, its standard error, and each episode's reward.
    """
    family = as_family(load_instance_or_family(instance))
    source = arrivals_for(family, arrivals)
    agents = member_agents(agent, family, mask_discard, source.may_idle)
    if not exact:
        return sample(agents, Episodes.of(family, episodes, seed, source))
    if family.single:
        return score_exactly(agents(0), source)
    no_edges = np.empty(0)  # the members number theirs differently
    scores = map_members(
        lambda k: replace(score_exactly(agents(k), source, k), z=no_edges), range(len(family))
    )
    invalid, fields = float(np.mean([each.invalid_actions for each in scores])), mean_of(scores)
    fields |= {"mean": fields["value"], "exact": True}
    return Evaluation(invalid_actions=invalid, z=no_edges, **fields)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Two agents on the same episodes.

    Attributes:
        difference: The first one's mean reward less the second's.
        stderr: Its standard error.
        low: The lower end of its confidence interval.
        high: The upper end.
        confidence: The chance that such an interval holds the true difference.
        first: The first agent's own score.
        second: The second's.
    """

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
    instance: FamilyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Comparison:
    """Play two agents on the same arrivals, and give an interval for their difference.

    Pairing cancels the noise of the arrivals, so the error is far below that of either mean.

    Args:
        first: An agent, as for `evaluate`.
        second: Another.
        instance: An instance, a spec, a path, or a family.
        episodes: As for `evaluate`, and at least 2.
        seed: As for `evaluate`.
        confidence: Of the interval.
        arrivals: As for `evaluate`.
        mask_discard: As for `evaluate`.

    Returns:
        The difference, its interval, and both scores.
    """
    family = as_family(load_instance_or_family(instance))
    confidence = checked_confidence(confidence)
    played = Episodes.of(family, episodes, seed, arrivals)
    whole_number("episodes", played.count, 2)
    one = sample(member_agents(first, family, mask_discard, played.source.may_idle), played)
    other = sample(member_agents(second, family, mask_discard, played.source.may_idle), played)
    lead = Estimate(**sampled(one.rewards - other.rewards, played))
    mean, margin = lead.value, lead.margin(confidence)
    return Comparison(
        difference=mean,
        stderr=lead.stderr,
        low=mean - margin,
        high=mean + margin,
        confidence=confidence,
        first=one,
        second=other,
    )


def sample_arrivals(
    instance: FamilyLike, episodes: int = 1, seed: int = 0, *, arrivals: Any = None
) -> Any:
    """The episodes that an env plays after `reset(seed=seed)`, and `evaluate` with that seed.

    Args:
        instance: An instance, a spec, a path, or a family. Each of a family's episodes follows the
            member that it draws, which is `members` in the result of `evaluate`.
        episodes: How many, from the first.
        seed: The env's seed.
        arrivals: As for `evaluate`.

    Returns:
        An (episodes, T) array of types, with n where nothing arrives. If the episodes' lengths
        differ, a list with an array for each.
    """
    given, episodes = load_instance_or_family(instance), whole_number("episodes", episodes, 1)
    limits.check_memory("The arrivals", 40 * episodes * given.horizon, "Ask for fewer episodes.")
    types, lengths = Episodes.of(given, episodes, seed, arrivals).draw()
    if (lengths == types.shape[1]).all():
        return types
    return [row[:length] for row, length in zip(types, lengths, strict=True)]
