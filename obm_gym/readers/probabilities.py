"""Arrival probabilities, steady or by period: from probabilities or counts, or from a log."""

from collections.abc import Iterable, Set
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym.core import Instance
from obm_gym.readers.guessing import names, times
from obm_gym.readers.labels import is_labelled, read_labelled
from obm_gym.readers.logs import read_log
from obm_gym.readers.options import option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import count, show, show_all
from obm_gym.readers.values import LabelIndex

_ROUNDING = 0.02  # how far from 1 rounded probabilities may sum


def estimate_probabilities(
    log: Any, instance: Instance, periods: int | None, origin: Origin
) -> tuple[Any, int]:
    """Each type's share of a log, or of each of its `periods`, and the log's length."""
    types, repeats = read_log(log, instance, origin, ordered=periods is not None)
    counts = np.bincount(types, repeats, instance.n_impressions)
    total = int(counts.sum())
    origin.notes.append(f"Estimated the probabilities from {count(total, 'arrival')}.")
    if absent := int((counts == 0).sum()):
        origin.notes.append(f"Gave probability 0 to {count(absent, 'type')} that never arrived.")
    if periods is None:
        return counts / total, total
    if periods > total:
        found = f"it has {count(total, 'arrival')}, fewer than the {periods:,} periods"
        raise origin.error(f"{found}. Lower {option('periods')}.")
    origin.notes.append("Each period has an equal share of the arrivals, not of the time.")
    rows = np.arange(total) * periods // total
    shares = sparse.csr_array((np.ones(total), (rows, types)), shape=(periods, len(counts)))
    shares.data /= np.repeat(np.bincount(rows), np.diff(shares.indptr))
    return shares, total


def read_probabilities(source: Any, instance: Instance, periods: int | None, origin: Origin) -> Any:
    """The probabilities that a file, frame, mapping, sequence or array of periods gives."""
    if sparse.issparse(source) or (isinstance(source, np.ndarray) and source.ndim > 1):
        return source
    if not is_labelled(source):
        ordered = isinstance(source, Iterable) and not isinstance(source, Set | bytes)
        listed = list(source) if ordered and getattr(source, "shape", None) != () else []
        if listed and np.ndim(listed[0]):
            return listed
        if len(listed) != instance.n_impressions:
            raise ValueError(
                f"Give {instance.n_impressions:,} probabilities or counts, one per impression "
                f"type, or a mapping or file by label; got {len(listed):,}."
            )
        source = dict(zip(instance.impression_labels, listed, strict=True))
    index = LabelIndex(instance.impression_labels, "probabilities")
    by_period, heading = read_labelled(source, index, origin)
    if by_period.keys() - {""}:
        return _by_period(by_period, origin, periods is not None, heading)
    values = by_period[""]
    if (absent := np.flatnonzero(np.isnan(values))).size:
        unlisted = show_all((index.labels[k] for k in absent[:4].tolist()), 3)
        amount = count(absent.size, "unlisted type")
        origin.notes.append(f"Gave probability 0 to {amount}: {unlisted}.")
    return _normalise(np.nan_to_num(values), heading, origin)


def _by_period(periods: dict[str, Any], origin: Origin, declared: bool, heading: str) -> np.ndarray:
    """(K, n) probabilities. Each period must sum to 1, unless the user has `declared` periods.

    Counts are also taken if the column that names the periods has the `heading` "period".
    """
    if "" in periods:
        raise origin.error("a row's period is missing. Fill it in.")
    # Numbers or times in that column are sorted. Names such as "morning" keep their order.
    if heading and len(found := times.readings([*periods])) == 1:
        periods = {name: periods[name] for name in np.array([*periods])[found[0].argsort()]}
    rows = np.nan_to_num(list(periods.values()))
    totals = rows.sum(axis=1)
    complete = abs(totals - 1) <= _ROUNDING
    counted = rows.max() > 1 or (not complete.all() and (rows == np.floor(rows)).all())
    if not (declared or complete.all() or (counted and heading == "period")):
        k = int(complete.argmin())
        raise origin.error(
            f"this seems to hold {count(len(rows), 'period')}, but {show([*periods][k])} sums to "
            f"{totals[k]:.6g}, not 1. If they are periods, set {option('periods', len(rows))}: "
            "counts are then divided by their period's sum, and what probabilities lack of 1 is "
            "the chance that nothing arrives. If not, keep one column of values, named "
            f"'probability' or 'count', or add up the rows with {option('log')} and "
            f"{option('log_counts')}."
        )
    origin.notes.append(f"Read {count(len(rows), 'period')}, in the order {show_all(periods)}.")
    rescaled = (totals > 0) & (counted | complete) & (abs(totals - 1) >= 1e-12)
    if (abs(totals[rescaled] - 1) > 1e-6).any():
        origin.notes.append("Divided each period's values by their sum.")
    return np.asarray(rows / np.where(rescaled, totals, 1)[:, None])


def _normalise(values: np.ndarray, heading: str, origin: Origin) -> np.ndarray:
    total = float(values.sum())
    if abs(total - 1) < 1e-12:
        return values
    whole = bool((values == np.floor(values)).all())
    if heading in names.PROBABILITIES:
        sound = min(abs(total - 1), abs(total / 100 - 1)) <= _ROUNDING
    else:
        counts = heading in names.COUNTS or whole or values.max() > 1
        sound = total > 0 and (counts or abs(total - 1) <= _ROUNDING)
    if not sound:
        raise origin.error(
            f"the probabilities sum to {total:.6g}, not 1. Look for missing types, divide by the "
            "sum, or give counts (in a file, under the name 'count')."
        )
    if abs(total - 1) > 1e-6:
        origin.notes.append(f"Divided the values by their sum, {total:,.10g}.")
    return values / total
