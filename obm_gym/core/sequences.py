"""The types of whole episodes, as users give them and as one array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from obm_gym import limits
from obm_gym.core.family import Family
from obm_gym.errors import printable

_ANY_LENGTH = "To play lengths that agents are not told, pass obm_gym.RecordedArrivals(rows)."


class Sequences(NamedTuple):
    """The arrivals of some episodes, a row each."""

    types: np.ndarray  # (rows, steps) with n where nothing arrives, and after an episode's end
    lengths: np.ndarray  # (rows,)


def padded(family: Family, rows: Sequence[np.ndarray]) -> Sequences:
    """Sequences of any lengths, as one array."""
    lengths = np.array([len(row) for row in rows])
    limits.check_memory("The arrivals", 8 * len(rows) * lengths.max(), "Give fewer at once.")
    types = np.full((len(rows), lengths.max()), family.n_impressions)
    types[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(rows)
    return Sequences(types, lengths)


def checked_sequence(family: Family, types: Any, members: Any, may_idle: bool) -> np.ndarray:
    """One episode of any length, as numbers."""
    try:
        array = np.asarray(types if hasattr(types, "__len__") else list(types))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not 0 < len(array) <= limits.MAX_HORIZON:
        raise ValueError(
            f"An episode is a flat sequence of 1 to {limits.MAX_HORIZON:,} types, as numbers or "
            f"labels, not {printable(repr(types), 60)}."
        )
    return checked_types(family, array, members, may_idle)


def checked_rows(family: Family, rows: Any, members: Any, may_idle: bool) -> Sequences:
    """One episode of T types or a row of T for each, for those members or for any."""
    try:
        array = np.atleast_2d(rows)
    except ValueError:
        raise ValueError(f"Rows of arrivals must all have the same length. {_ANY_LENGTH}") from None
    shapes = {(each.n_impressions, each.horizon) for each in _playing(family, members)}
    if len(shapes) > 1:
        raise ValueError(
            "The family's members differ in their types or horizons, so no row fits them all. Pick "
            f'one member, as the reset option "instance" does. {_ANY_LENGTH}'
        )
    _, horizon = shapes.pop()
    if array.ndim != 2 or array.shape[1] != horizon or not len(array):
        raise ValueError(
            f"An episode has {horizon} arrivals, the horizon, but the arrivals have shape "
            f"{np.shape(rows)}. To plan for another length, use instance.replace(horizon=...). "
            f"{_ANY_LENGTH} Probabilities go in obm_gym.IndependentArrivals(probabilities)."
        )
    types = checked_types(family, array, members, may_idle)
    return Sequences(types, np.full(len(array), horizon))


def checked_types(family: Family, array: np.ndarray, members: Any, may_idle: bool) -> np.ndarray:
    """Types' numbers or labels as a new array of numbers, for those members or for any."""
    if array.dtype.kind in "UO" and all(isinstance(label, str) for label in array.flat):
        playing = _playing(family, members)
        if len({each.impression_labels for each in playing}) > 1:
            raise ValueError(
                "The family's members label their types differently. Give the arrivals as numbers, "
                'or pick one member, as the reset option "instance" does.'
            )
        number = {label: i for i, label in enumerate(playing[0].impression_labels)}
        try:
            array = np.reshape([number[label] for label in array.ravel().tolist()], array.shape)
        except KeyError as error:
            raise ValueError(f"The arrivals name {error}, which is no type's label.") from None
    last = family.n_impressions - 1 + may_idle
    if array.dtype.kind not in "iu" or array.min() < 0 or array.max() > last:
        bad = array[(array < 0) | (array > last)][0] if array.dtype.kind in "iu" else array.dtype
        raise ValueError(f"Arrivals must be whole numbers from 0 to {last}, or labels, not {bad}.")
    for k in set(members) if family.padded and members is not None else ():
        check_own_types(family, array, k)
    return np.array(array, dtype=np.int64, order="C")


def check_own_types(family: Family, types: np.ndarray, member: int) -> None:
    """Refuse a type that only pads the member to the family's size."""
    n = family[member].n_impressions
    if (padding := types[(types >= n) & (types < family.n_impressions)]).size:
        raise ValueError(
            f"Type {padding[0]} cannot arrive at member {member}, which has {n} types."
        )


def _playing(family: Family, members: Any) -> Sequence[Any]:
    return family if members is None else [family[k] for k in set(members)]
