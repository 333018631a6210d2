"""The arguments of `Instance`, checked and put in their one stored form."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.core.law import ROUNDING

Labels = tuple[str, ...] | range  # numbers stay a range until someone reads them


def frozen(values: np.ndarray, dtype: type) -> np.ndarray:
    # Backed by bytes, so that not even `setflags` makes it writable.
    return np.frombuffer(values.astype(dtype, copy=False).tobytes(), dtype)


def _numbers(what: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"The {what} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"The {what} must be real numbers, not {array.dtype}.")
    return array


def widened(values: np.ndarray, budgeted: bool) -> np.ndarray:
    """`values` in float64. A float16, or a float32 beside budgets, is the decimal that prints it.

    Without budgets, a float32's last bits decide no match. It then keeps its binary value, since
    stored models and env specs know an instance by a fingerprint of those bits.
    """
    return as_decimals(values) if budgeted or values.itemsize < 4 else values.astype(np.float64)


def edge_matrix(weights: Any, budgeted: bool = False) -> sparse.csr_array:
    """The weights in float64, or still in float32 if they have kept their binary values."""
    if not sparse.issparse(weights):
        weights = _numbers("weights", weights)
    if weights.ndim != 2 or 0 in weights.shape:
        raise ValueError(
            "The weights must be a matrix with a row per impression type and a column per ad, "
            f"at least 1 by 1; got shape {weights.shape}."
        )
    limits.check_size(*weights.shape)
    if sparse.issparse(weights):
        limits.check_size(n_edges=weights.nnz)
        entries = weights.tocoo()
        rows, columns, values = entries.row, entries.col, _numbers("weights", entries.data)
    else:
        limits.check_size(n_edges=int(np.count_nonzero(weights)))
        rows, columns = weights.nonzero()
        values = weights[rows, columns]
    binary = values.dtype.type is np.float32 and not budgeted
    values = widened(values, budgeted)
    bad = np.flatnonzero(~((values >= 0) & (values <= limits.MAX_WEIGHT)))
    if bad.size:
        k = bad[0]
        fault = "negative" if values[k] < 0 else "NaN" if np.isnan(values[k]) else "too large"
        raise ValueError(
            f"The weight of type {rows[k]} and ad {columns[k]} is {fault} ({values[k]}). Weights "
            f"must be finite, from 0 (no edge) to {limits.MAX_WEIGHT:g}."
        )
    matrix = sparse.csr_array((values, (rows, columns)), shape=weights.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if binary and (matrix.data.astype(np.float32) == matrix.data).all():  # a sum may not fit
        return matrix.astype(np.float32)
    return matrix


def checked_labels(side: str, labels: Iterable[Any] | None, count: int) -> Labels:
    labels = range(count) if labels is None else labels
    names = labels if isinstance(labels, range) else tuple(map(str, labels))
    if len(names) != count:
        raise ValueError(f"Give {count} {side} labels, one per node; got {len(names)}.")
    if isinstance(names, tuple) and len(set(names)) != count:
        repeated = Counter(names).most_common(1)[0][0]
        raise ValueError(f"The {side} label {repeated!r} is used twice. Labels must be distinct.")
    return names


def by_label(values: Any, labels: Labels) -> Any:
    """A pandas series or frame in the order of `labels`, if those are its own. Else `values`."""
    is_labelled = hasattr(values, "loc") and set(values.axes[-1]) == set(map(str, labels))
    return values[list(map(str, labels))] if is_labelled else values


def checked_probabilities(probabilities: Any, n: int, budgeted: bool = False) -> tuple[Any, int]:
    """(n,) steady probabilities or (K, n) periods, dense or sparse as given, and K or 0."""
    if probabilities is None:
        return frozen(np.full(n, 1 / n), np.float64), 0
    is_sparse = sparse.issparse(probabilities)
    given: Any = probabilities if is_sparse else _numbers("probabilities", probabilities)
    if given.ndim not in (1, 2) or given.shape[-1] != n or not given.shape[0]:
        raise ValueError(
            f"Give {n} probabilities, one per impression type, or a row of {n} for each period; "
            f"got shape {given.shape}."
        )
    if given.ndim == 1:
        return _steady(widened(given.toarray() if is_sparse else given, budgeted)), 0
    limits.check_limit("periods", given.shape[0], limits.MAX_HORIZON)
    rows = sparse.csr_array(given if is_sparse else widened(given, budgeted), copy=True)
    rows.data = widened(rows.data, budgeted)
    rows = _periods(rows)
    k, first = rows.shape[0], rows[[0]]
    if (np.diff(rows.indptr) == first.nnz).all() and abs(first.sum() - 1) <= ROUNDING:
        same_types = rows.indices.reshape(k, -1) == first.indices
        alike = same_types & (rows.data.reshape(k, -1) == first.data)
        if alike.all():  # equal periods are one
            return _steady(first.toarray()[0]), k
    if is_sparse:
        rows.data = frozen(rows.data, np.float64)
        return rows, k
    return frozen(rows.toarray(), np.float64).reshape(k, n), k


def _check_signs(p: np.ndarray, place: Callable[[Any], str]) -> None:
    for k in np.flatnonzero(~(np.isfinite(p) & (p >= 0))):
        raise ValueError(f"Probabilities must be finite and not negative; {place(k)} has {p[k]}.")


def _steady(p: np.ndarray) -> np.ndarray:
    _check_signs(p, lambda i: f"type {i}")
    total = p.sum()
    if abs(total - 1) > ROUNDING:
        raise ValueError(f"The probabilities sum to {total:.9g}, not 1. Divide them by their sum.")
    # Left alone when already normalised, so that a saved instance comes back bit for bit.
    return frozen(p if abs(total - 1) < 1e-12 and p.max() <= 1 else p / total, np.float64)


def _periods(rows: sparse.csr_array) -> sparse.csr_array:
    rows.sum_duplicates()
    rows.eliminate_zeros()
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    _check_signs(rows.data, lambda k: f"in period {owners[k]}, type {rows.indices[k]}")
    totals = rows.sum(axis=1)
    if totals.max() > 1 + ROUNDING:
        k = np.argmax(totals > 1 + ROUNDING)
        raise ValueError(
            f"The probabilities of period {k} (row {k}, from 0) sum to {totals[k]:.9g}, above 1. "
            "Each row holds the chances of one step."
        )
    rounded = (abs(totals - 1) <= ROUNDING) & (abs(totals - 1) >= 1e-12)
    rows.data = np.minimum(rows.data / np.where(rounded, totals, 1)[owners], 1)
    return rows


def checked_stock(what: str, values: Any, ads: Labels) -> np.ndarray | None:
    """The "capacities" or "budgets", from one number or one per ad. None if capacities are 1."""
    if values is None:
        return None
    if isinstance(values, str | os.PathLike | Mapping):
        raise ValueError(
            f"The {what} of an Instance are numbers. For a column, a file or a mapping by label, "
            f"use load_instance(source, {what}=...)."
        )
    array, whole = as_decimals(_numbers(what, values)), what == "capacities"
    if array.shape not in ((), (len(ads),)):
        raise ValueError(f"Give {len(ads)} {what}, one per ad, or one; got shape {array.shape}.")
    array = np.broadcast_to(array, len(ads))
    most = limits.MAX_CAPACITY if whole else limits.MAX_WEIGHT
    sound = (array >= 0) & (array <= most) & ((array == np.floor(array)) | (not whole))
    if not sound.all():
        j = int(sound.argmin())
        raise ValueError(
            f"The {'capacity' if whole else 'budget'} of ad {ads[j]!r} is {array[j]:.15g}. It must "
            f"be a {'whole ' if whole else ''}number, not negative and at most {most:g}."
        )
    return None if whole and (array == 1).all() else frozen(array, np.int64 if whole else float)


def is_narrow(dtype: object) -> bool:
    """Whether `dtype` is NumPy's float32 or float16."""
    return isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8


def as_decimals(values: np.ndarray) -> np.ndarray:
    """`values` in float64, each narrow float as the shortest decimal that prints it.

    The float32 nearest to 0.1 is 0.100000001490..., so ten such bids would overrun a budget of 1.
    """
    if not is_narrow(values.dtype):
        return values.astype(np.float64)
    distinct, places = np.unique(values, return_inverse=True)  # printing is slow
    return distinct.astype(str).astype(np.float64)[places].reshape(values.shape)
