"""Arrivals as a pure function of (seed, episode, step).

Nothing is carried from one draw to the next, so the single env, the vector env, the evaluator
and the offline bound all see the same episodes, in any order and on any number of threads.
`mix` and `arrival` run on NumPy arrays here, and compiled on scalars in `arrival_kernels`.
"""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from obm_gym import limits
from obm_gym.errors import whole_number
from obm_gym.instances.instance import Instance

# Episodes that fit a policy or a penalty use seeds from here up, apart from those that score it.
FITTING_SEEDS = 2**128


class AliasTable(NamedTuple):
    """Walker's table: slot i gives type i with chance `keep[i]`, and `alias[i]` otherwise."""

    keep: np.ndarray
    alias: np.ndarray


def mix(key: Any, counter: Any) -> Any:
    """Output number `counter` of the SplitMix64 generator that starts at `key` (both uint64)."""
    x = key + (counter + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def arrival(bits: Any, keep: np.ndarray, alias: np.ndarray) -> Any:
    """The type that 64 random bits select."""
    position = np.int64(bits >> np.uint64(12)) * 2.0**-52 * len(keep)
    slot = np.int64(position)
    index = np.uint64(slot)  # spares compiled code its check for a negative one
    return slot + (position - slot >= keep[index]) * (alias[index] - slot)


_tables: WeakKeyDictionary[Instance, AliasTable] = WeakKeyDictionary()


def alias_table(instance: Instance) -> AliasTable:
    """The instance's table, built once."""
    if (table := _tables.get(instance)) is None:
        table = _tables[instance] = _build_table(instance)
    return table


def _build_table(instance: Instance) -> AliasTable:
    n = instance.n_impressions
    keep, alias = np.ones(n), np.arange(n)
    if not instance.uniform:
        mass = (instance.probabilities * n).tolist()
        light = [i for i in range(n) if mass[i] < 1]
        heavy = [i for i in range(n) if mass[i] >= 1]
        while light and heavy:
            i, donor = light.pop(), heavy[-1]
            keep[i], alias[i] = mass[i], donor
            mass[donor] -= 1 - mass[i]
            if mass[donor] < 1:
                light.append(heavy.pop())
    return AliasTable(keep, alias)


def draw_key(generator: np.random.Generator) -> np.uint64:
    """The key of a run of episodes. Raw bits, which NumPy keeps stable across versions."""
    return np.uint64(generator.bit_generator.random_raw())


def seed_key(seed: int) -> np.uint64:
    """The key that `env.reset(seed=seed)` draws."""
    return draw_key(np.random.default_rng(whole_number("The seed", seed)))


def episode_keys(key: np.uint64, episodes: range) -> np.ndarray:
    """One key for each of `episodes`. Its output number s gives the arrival of step s."""
    return mix(key, np.arange(episodes.start, episodes.stop, dtype=np.uint64))


def sample_arrivals(instance: Instance, episodes: int = 1, seed: int = 0) -> np.ndarray:
    """The types that arrive, as an (episodes, T) array.

    Row e is episode e of an env after `reset(seed=seed)`, and of `evaluate` with that seed.
    """
    episodes = whole_number("episodes", episodes, 1)
    limits.check_memory("The arrivals", 40 * episodes * instance.horizon, "Ask for fewer episodes.")
    keys = episode_keys(seed_key(seed), range(episodes))
    bits = mix(keys[:, None], np.arange(instance.horizon, dtype=np.uint64))
    return arrival(bits, *alias_table(instance))


def checked_arrivals(instance: Instance, arrivals: Any) -> np.ndarray:
    """A user's episode or episodes, of type numbers or labels, as a new (episodes, T) array."""
    try:
        array = np.atleast_2d(arrivals)
    except ValueError:
        raise ValueError("The episodes of arrivals must all have the same length.") from None
    if array.ndim != 2 or array.shape[1] != instance.horizon or not len(array):
        raise ValueError(
            f"An episode has {instance.horizon} arrivals, the horizon, but the arrivals have shape "
            f"{np.shape(arrivals)}. To play another length, use instance.replace(horizon=...)."
        )
    if array.dtype.kind in "UO" and all(isinstance(label, str) for label in array.flat):
        number = {label: i for i, label in enumerate(instance.impression_labels)}
        try:
            array = np.array([[number[label] for label in row] for row in array.tolist()])
        except KeyError as error:
            raise ValueError(f"The arrivals name {error}, which is no type's label.") from None
    if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= instance.n_impressions:
        raise ValueError(
            f"Arrivals must be whole numbers from 0 to {instance.n_impressions - 1}, or labels."
        )
    return np.array(array, dtype=np.int64, order="C")
