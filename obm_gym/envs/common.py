"""What the single and the vector env share: their settings, also as JSON, and their errors."""

import base64
import copy
import enum
import inspect
import json
import os
import tempfile
from collections.abc import Mapping
from operator import attrgetter, index
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from obm_gym import storage
from obm_gym.core import Family, as_family
from obm_gym.core.instance import Instance, read_saved
from obm_gym.core.processes import arrivals_for, as_json
from obm_gym.core.sequences import Sequences, checked_rows
from obm_gym.envs.observations import Observer
from obm_gym.envs.specs import PortableSpec
from obm_gym.envs.wrappers import Layout
from obm_gym.errors import one_of, outside_space, whole_number
from obm_gym.readers.loading import DEFAULT_SPEC, load_instance, load_instance_or_family

RENDER_MODES = ["ansi", "rgb_array"]
RENDER_FPS = 4
KIND, FORMAT_VERSION = "env source", 1
_READING = list(inspect.signature(load_instance).parameters)[1:]


class NoEpisodeError(gym.error.ResetNeeded, ValueError):
    """`step` was called before `reset`, or after the episode's end."""

    def __init__(self, message: str = "") -> None:
        usual = "No episode is under way: it has ended or not begun. Call reset() first."
        super().__init__(message or usual)


class FixedError(AttributeError, ValueError):
    """Something that an env is built around was to be replaced."""


def _refuse_replacement(env: "Base", value: Any) -> None:
    raise FixedError(
        "An env's instance cannot be replaced, nor its arrivals. Make a new env. Or to vary them "
        "between episodes, give arrivals= a function, or instance= a family, from which "
        'reset(options={"instance": k}) picks.'
    )


class Base:
    """The arguments that the single and the vector env share."""

    _layout: Layout | None = None
    _mask_discard = False
    _spec: Any = None

    instance = property(attrgetter("_instance"), _refuse_replacement, doc="The member in play.")
    family = property(attrgetter("_family"), _refuse_replacement, doc="All the members.")
    problem = property(attrgetter("_given"), _refuse_replacement, doc="What `instance=` named.")
    arrivals = property(None, _refuse_replacement)  # no getter: agents must not read the truth

    def _configure(
        self,
        instance: Any,
        invalid_action: str,
        render_mode: str | None,
        observe: Any,
        options: Mapping[str, Any],
    ) -> None:
        self.invalid_action = one_of("invalid_action", invalid_action, ("discard", "raise"))
        self.render_mode = render_mode
        if render_mode is not None:
            one_of("render_mode", render_mode, RENDER_MODES)
        options = dict(options)
        arrivals = options.pop("arrivals", None)
        classes = [each for each in type(self).__mro__ if issubclass(each, Base)][:-1]
        known = [name for each in classes for name in inspect.signature(each).parameters]
        known = ["arrivals", *(k for k in known if k not in ("options", "arguments"))]
        self._given = load_source(instance, options, known)
        self._family: Family = as_family(self._given)
        self._instance: Instance = self._family[0]
        self._source = arrivals_for(self._family, arrivals)
        may_idle = self._source.may_idle
        self.observer = Observer(self._family, observe, self._layout, self._mask_discard, may_idle)

    @property
    def mask_discard(self) -> bool:
        """Whether the discard is masked while an ad is legal."""
        return self.observer.mask_discard

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        """Makes the spec that `gym.make` sets a `PortableSpec`."""
        self._spec = copy.copy(spec)
        if spec is not None:
            self._spec.__class__, self._spec.problem = PortableSpec, self.problem

    def _reset_options(self, options: Mapping[str, Any] | None, *known: str) -> Mapping[str, Any]:
        """`options`, refused if one is misspelt: a replay must not silently turn random."""
        for key in (options or {}).keys() - {"minari_autoseed"}:  # which Minari hands on
            one_of("reset option", key, ("arrivals", "instance", *known))
        return options or {}

    def _checked_replays(self, episodes: Any, members: Any) -> Sequences:
        return checked_rows(self._family, episodes, members, self.observer.may_idle)

    def _checked_member(self, position: Any) -> int:
        k = whole_number('The reset option "instance"', position)
        if k >= len(self.family):
            raise ValueError(
                f'The reset option "instance" is a position in the family, from 0 to '
                f"{len(self.family) - 1}, not {k}."
            )
        return k


class Flat(Base):
    """`OBMFlat-v0`: the observations of `MaskedObservation`, made by the env itself.

    Args:
        observation_key: The key of everything but the mask.
        mask_key: The key of the mask.
        dtype: The mask's dtype.
        flatten: Give the rest as one float32 vector, not as a dictionary.
        mask_discard: Mask the discard while an ad is legal, as `MaskDiscard` does.
        **options: The arguments of `OBM-v0`.
    """

    def __init__(
        self,
        *arguments: Any,
        observation_key: str = "observations",
        mask_key: str = "action_mask",
        dtype: Any = bool,
        flatten: bool = True,
        mask_discard: bool = False,
        **options: Any,
    ) -> None:
        self._layout = Layout(observation_key, mask_key, dtype, flatten)
        self._mask_discard = mask_discard
        super().__init__(*arguments, **options)


def checked_action(action: Any, n_ads: int) -> int:
    """`action` as an int, unless it is outside the action space."""
    try:
        ad = index(action)
    except TypeError:
        ad = -1
    if not 0 <= ad <= n_ads:
        raise outside_space(action, n_ads)
    return ad


def masked_action(action: int, impression: int, where: str = "") -> ValueError:
    return ValueError(
        f"Invalid action{where}: ad {action} is not a free neighbour of type {impression}. "
        'Choose an action where obs["action_mask"] is 1.'
    )


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else whole_number("The seed", seed)


def load_source(source: Any, options: Mapping[str, Any], known: list[str]) -> Instance | Family:
    """An env's `instance` argument, with the options of `load_instance`, or as JSON held it."""
    for name in options:
        one_of("argument of the env", name, [*known, *_READING])
    if not (isinstance(source, Mapping) and "format" in source):
        return load_instance_or_family(source, **options)
    stored = storage.parse_stamped(json.dumps(source).encode(), "instance", KIND, FORMAT_VERSION)
    if "saved" in stored:
        members = [decoded(text) for text in stored["saved"]]
        problem = Family(members, stored["name"]) if stored["family"] else members[0]
    else:
        problem = load_instance_or_family(stored["source"], **stored["options"])
        if problem.fingerprint != stored["fingerprint"]:
            raise ValueError(
                f"The graph of {stored['source']!r} has changed since this env's spec was written. "
                "Restore the file, or pass instance= to play it as it is now."
            )
    return load_instance_or_family(problem, **options)


def portable_arguments(arguments: Mapping[str, Any], played: Any = None) -> dict[str, Any]:
    """An env's arguments as JSON can hold them. `played` is what they loaded, if that is known."""
    plain = {k: _simple(k, v) for k, v in arguments.items() if k not in _READING}
    options = {k: _simple(k, v) for k, v in arguments.items() if k in _READING}
    source = plain.get("instance", DEFAULT_SPEC)
    named = all(isinstance(v, str | int | float | None) for v in (source, *options.values()))
    if named and not (options or os.path.isfile(os.path.expanduser(source)) or "file" in source):
        return plain  # a spec gives the same instance everywhere
    if played is None:  # as for a vector of single envs
        given = {k: v for k, v in arguments.items() if k in _READING}
        played = load_source(arguments.get("instance", DEFAULT_SPEC), given, [])
    if named:
        stored = {"source": source, "options": options, "fingerprint": played.fingerprint}
    else:
        stored = {"name": played.name, "family": isinstance(played, Family)}
        stored["saved"] = [encoded(member) for member in as_family(played)]
    return plain | {"instance": storage.stamp(KIND, FORMAT_VERSION, stored)}


def _simple(name: str, value: Any) -> Any:
    if name == "dtype":
        return np.dtype(value).name
    if name == "arrivals":
        return as_json(value)
    if name == "vector_kwargs":
        return {key: _simple(key, each) for key, each in value.items()}
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, set | frozenset):
        return sorted(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def encoded(instance: Instance) -> str:
    """The saved instance, as text that JSON can hold."""
    with tempfile.TemporaryDirectory() as folder:
        instance.save(path := Path(folder) / "instance")
        return base64.b64encode(path.read_bytes()).decode()


def decoded(text: str) -> Instance:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "instance").write_bytes(base64.b64decode(text))
        return read_saved(path)
