"""Policies that answer many observations at once: `BatchPolicy`, and Stable-Baselines3 models."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from itertools import compress, product
from typing import Any

import numpy as np
from gymnasium import spaces

from obm_gym.core import Family, Instance
from obm_gym.envs.common import Base
from obm_gym.envs.observations import OBSERVE, Observation, Observer, checked_observe
from obm_gym.envs.wrappers import Layout, MaskDiscard, MaskedObservation
from obm_gym.errors import TooLargeError, one_of
from obm_gym.policies.agent import draw_options

SLACK = 1e-2  # in the sum of a row of probabilities, which may have been half precision
_FLAT = asdict(Layout("observations", "action_mask", bool, True))
_GIVE_STATISTICS = (
    'Give the file from VecNormalize.save: load_agent(path, instance, statistics="stats.pkl"), '
    "or on the command line --model model.zip+stats.pkl."
)


class BatchPolicy:
    """A function of a batch of observations, which is scored far faster than one at a time.

    The function gets the dictionary of a vector env. It returns an action for each row, or a
    (rows, m + 1) array or tensor of probabilities. Those are sampled in episodes, and summed over
    in exact scores. Chance put on a masked action counts as an invalid action. The rows come in no
    set order, so the function must not remember earlier calls, except through its state.

    Args:
        function: The policy.
        like: An env, single or vector, whose observations the function expects. It stands for
            all the arguments below.
        observe: The env's `observe`: any of "weights", "graph", "history" and "ads".
        flat: Give the observations of `OBMFlat-v0`.
        mask_discard: Mask the discard while an ad is legal.
        recurrent: The function takes `(observations, state)` and returns `(answer, state)`. The
            state is None at the first step, and each row then stays one episode until the last.
        **layout: `observation_key`, `mask_key`, `dtype` and `flatten`, as for `OBMFlat-v0`. Any of
            them implies `flat`.
    """

    recurrent = may_idle = False

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        like: Any = None,
        observe: Iterable[str] = (),
        flat: bool = False,
        mask_discard: bool = False,
        recurrent: bool = False,
        **layout: Any,
    ) -> None:
        if not callable(function):
            raise ValueError(f"BatchPolicy takes a function, not a {type(function).__name__}.")
        for name in layout:
            one_of("BatchPolicy argument", name, [*_FLAT, "like", "observe", "flat", "recurrent"])
        self.function, self.mask_discard, self.recurrent = function, mask_discard, recurrent
        self.layout = Layout(**_FLAT | layout) if flat or layout else None
        self.observe = checked_observe(observe)
        if like is not None:
            if self.observe or self.layout or mask_discard:
                raise ValueError("like= gives the whole layout. Leave out the other arguments.")
            self._copy_layout(like)

    def _copy_layout(self, like: Any) -> None:
        env = like.envs[0] if hasattr(like, "envs") else like
        shown = getattr(env, "single_observation_space", getattr(env, "observation_space", None))
        while not isinstance(env, Base):
            if "envs" in getattr(env, "__dict__", ()):  # a vector of single envs
                env = env.envs[0]
                continue
            self.mask_discard |= isinstance(env, MaskDiscard)
            self.layout = env.layout if isinstance(env, MaskedObservation) else self.layout
            # A wrapper that makes observations of its own overrides one of these.
            foreign = hasattr(env, "observation") or hasattr(env, "observations")
            if not hasattr(env, "env") or (foreign and not isinstance(env, MaskedObservation)):
                raise ValueError(
                    f"like= cannot follow a {type(env).__name__}. Pass the OBM env itself, and "
                    "apply any other change to the observations in your function."
                )
            env = env.env
        self.observe, self.layout = env.observer.observe, self.layout or env.observer.layout
        self.mask_discard |= env.observer.mask_discard
        self.may_idle = env.observer.may_idle
        if self.observer(env.family).space != shown:
            raise ValueError("A wrapper changes the env's observations. Pass the OBM env itself.")

    def observer(
        self, family: Family, mask_discard: bool = False, may_idle: bool = False
    ) -> Observer:
        """What the function is shown of a family."""
        mask_discard, may_idle = mask_discard or self.mask_discard, may_idle or self.may_idle
        return Observer(family, self.observe, self.layout, mask_discard, may_idle)

    def __call__(self, observations: dict[str, Any]) -> Any:
        return self.function(observations)

    def respond(self, observations: dict[str, Any], state: Any) -> tuple[Any, Any]:
        """The answer, and the state to hand to the next step."""
        if not self.recurrent:
            return self(observations), None
        if not isinstance(pair := self.function(observations, state), tuple) or len(pair) != 2:
            raise ValueError("A recurrent policy must return a pair: (answer, state).")
        return pair


def checked_answer(answer: Any, rows: int, m: int) -> np.ndarray:
    """A policy's answer as (rows,) actions, or as (rows, m + 1) probabilities that sum to 1."""
    if hasattr(answer, "detach"):  # a tensor, perhaps of a type that NumPy lacks
        answer = answer.detach().cpu()
        answer = answer.double() if answer.is_floating_point() else answer
    try:
        array = np.asarray(answer)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ValueError("The policy gave NaN. Check its weights, and its inputs' scale.")
    if array.shape in ((rows,), (rows, 1)) and array.dtype.kind in "iu":
        return array.astype(np.int64).ravel()
    if array.shape != (rows, m + 1) or array.dtype.kind not in "biuf":
        raise ValueError(
            f"For {rows} observations, a policy gives {rows} whole-number actions, or "
            f"probabilities in shape ({rows}, {m + 1}). It gave {array.dtype} in shape "
            f"{array.shape}."
        )
    totals = array.sum(axis=1, dtype=np.float64)
    if (unfit := (array < 0).any(axis=1) | ~(abs(totals - 1) <= SLACK)).any():
        raise ValueError(
            f"The policy's probabilities must not be negative, and each row must sum to 1; one "
            f"sums to {totals[unfit][0]:.6g}, and its least is {array[unfit][0].min():.6g}. If "
            "they are logits, mask them and apply a softmax."
        )
    return np.ascontiguousarray(array / totals[:, None])


def chosen_actions(answer: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The actions of a checked answer, drawn with `noise` if it holds probabilities."""
    if answer.ndim == 1:
        return answer
    offsets = np.arange(len(answer) + 1) * answer.shape[1]
    return draw_options(offsets, answer.ravel(), noise) - offsets[:-1]


def is_model(player: Any) -> bool:
    """Whether `player` is asked by `predict`, as Stable-Baselines3's models are."""
    return callable(getattr(player, "predict", None)) and not callable(getattr(player, "act", None))


def observer_of(model: Any, family: Family, mask_discard: bool, may_idle: bool) -> Observer:
    """The observations whose space is the model's."""
    if not mask_discard and _trained_without_discard(model):
        warnings.warn(
            "The model was trained with the discard masked, and is now offered it. To score it "
            "as it was trained, pass mask_discard=True, or --mask-discard on the command line.",
            stacklevel=2,
        )
    space: Any = getattr(model, "observation_space", None)
    layouts: list[Layout | None] = [None]
    if isinstance(space, spaces.Dict) and len(space) == 2:
        for rest, mask in (list(space), list(space)[::-1]):
            flat = isinstance(space[rest], spaces.Box)
            layouts.append(Layout(rest, mask, space[mask].dtype, flat))
    subsets = product((False, True), repeat=len(OBSERVE))
    for layout, idle, chosen in product(layouts, (may_idle, True), subsets):
        with suppress(TooLargeError):
            observer = Observer(family, compress(OBSERVE, chosen), layout, mask_discard, idle)
            if space is None or space == observer.space:
                return observer
    empty = ", and these arrivals add steps with none" if may_idle and not family.may_idle else ""
    raise ValueError(
        f"The model was trained on other observations than this instance's "
        f"({(family if family.padded else family[0]).describe()}{empty}). If it used a wrapper, "
        "pass a BatchPolicy that applies it."
    )


def _trained_without_discard(model: Any) -> bool:
    """Whether the model's env, or the last observations that a saved one keeps, show that."""
    last = getattr(model, "_last_original_obs", None)
    last = getattr(model, "_last_obs", None) if last is None else last
    if isinstance(last, Mapping) and "action_mask" in last and not last["action_mask"][:, -1].all():
        return True
    env = getattr(getattr(model, "env", None), "unwrapped", None)
    if getattr(env, "mask_discard", False):
        return True
    with suppress(AttributeError, OSError, EOFError):  # no such env, or its workers have ended
        return env.has_attr("mask_discard") and any(env.get_attr("mask_discard"))  # type: ignore[union-attr]
    return False


def responder(model: Any, instance: Instance, observer: Observer) -> Callable[..., Any]:
    """From observations and a recurrent state, the model's most likely actions and next state."""
    policy = getattr(model, "policy", model)
    # A policy that holds a graph is copied, to hold this one.
    predictor = policy.for_instance(instance) if hasattr(policy, "for_instance") else model
    statistics = statistics_of(model, instance.horizon)
    parameters = inspect.signature(model.predict).parameters
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    mask_key = observer.layout.mask_key if observer.layout else "action_mask"

    def respond(observations: Observation, state: Any) -> tuple[np.ndarray, Any]:
        extras, masks = {} if state is None else {"state": state}, observations[mask_key]
        if open_ended or "action_masks" in parameters:
            extras["action_masks"] = masks.astype(bool)
        if statistics is not None:
            observations = statistics.normalize_obs(observations)
        answer, state = predictor.predict(observations, deterministic=True, **extras)
        return np.ravel(answer), state

    return respond


def statistics_of(model: Any, horizon: int) -> Any:
    """The `VecNormalize` whose observations the model expects, or None if it takes the env's."""
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    if (statistics := model.get_vec_normalize_env()) is not None:
        return statistics
    # A saved model keeps no statistics, but it does keep the last observations that it was shown.
    if getattr(model, "_last_original_obs", None) is None:
        return None
    if model._last_obs is None:  # dropped when it was given a new env
        if not hasattr(model, "replay_buffer"):  # which keeps original observations in any case
            warnings.warn(
                "The model was trained behind VecNormalize, and is scored on raw observations. "
                f"That is right only if it normalised nothing but rewards. {_GIVE_STATISTICS}",
                stacklevel=2,
            )
        return None
    horizons = {horizon, *(episode["l"] for episode in model.ep_info_buffer or ())}
    if not _is_raw(model._last_obs, model.observation_space, horizons):
        raise ValueError(
            "The model was trained on observations that VecNormalize had changed, and its "
            f"statistics are missing. {_GIVE_STATISTICS}"
        )
    return None


def _is_raw(batch: Any, space: Any, horizons: set[int]) -> bool:
    """Whether the env could have given these observations."""
    if not isinstance(batch, Mapping):
        box = isinstance(space, spaces.Box)
        return not box or bool(((space.low <= batch) & (batch <= space.high)).all())
    if not all(_is_raw(batch[key], space[key], horizons) for key in batch):
        return False
    if "time_left" not in batch:
        return True
    # The model may come from another horizon. Few numbers are, by chance, t / T for a small T.
    times, lengths = batch["time_left"].reshape(-1, 1), np.array([*horizons, *range(1, 201)])
    on_time = ((np.rint(times * lengths) / lengths).astype(np.float32) == times).all(axis=0).any()
    starting = batch.get("remaining", times)[times[:, 0] == 1]
    return bool(on_time and np.isin(starting, (0, 1)).all())
