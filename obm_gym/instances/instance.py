"""The problem's data: a weighted bipartite graph, arrival probabilities and a horizon."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits, storage
from obm_gym.errors import whole_number

FORMAT_VERSION = 1
_SIDES = ("impression_labels", "ad_labels")
Labels = tuple[str, ...] | range  # numbers stay a range until someone reads them


class Instance:
    """An online bipartite matching problem. It is immutable, and memory follows its edges.

    Args:
        weights: A dense or SciPy sparse matrix of n impression types by m ads. A non-zero entry
            is an edge and its reward.
        horizon: T, the number of arrivals in an episode. Default: n.
        probabilities: The chance that an arrival is of each type. Default: uniform.
        impression_labels, ad_labels: A distinct name for each node. Default: "0", "1", ...
        name: What reports call the instance.
        notes: What a reader assumed while it loaded the instance.

    Edges are numbered by type and then by ad. Type i owns edges `indptr[i]` to
    `indptr[i + 1] - 1`, and every per-edge array in the package, such as z, has this order.
    """

    n_impressions: int
    n_ads: int
    n_edges: int
    horizon: int
    probabilities: np.ndarray  # (n,) float64
    indptr: np.ndarray  # (n + 1,) int64
    edge_impressions: np.ndarray  # (edges,) int64
    edge_ads: np.ndarray  # (edges,) int64
    edge_weights: np.ndarray  # (edges,) float64
    name: str
    notes: tuple[str, ...]
    _labels: tuple[Labels, Labels]

    def __init__(
        self,
        weights: Any,
        horizon: int | None = None,
        probabilities: Any = None,
        *,
        impression_labels: Iterable[Any] | None = None,
        ad_labels: Iterable[Any] | None = None,
        name: str = "instance",
        notes: Iterable[str] = (),
    ) -> None:
        matrix = _edge_matrix(weights)
        n, m = matrix.shape
        horizon = n if horizon is None else whole_number("The horizon", horizon, 1)
        limits.check_limit("steps in the horizon", horizon, limits.MAX_HORIZON, "Shorten it.")
        vars(self).update(
            n_impressions=int(n),
            n_ads=int(m),
            n_edges=int(matrix.nnz),
            horizon=int(horizon),
            probabilities=_frozen(_probabilities(probabilities, n), np.float64),
            indptr=_frozen(matrix.indptr, np.int64),
            edge_impressions=_frozen(np.repeat(np.arange(n), np.diff(matrix.indptr)), np.int64),
            edge_ads=_frozen(matrix.indices, np.int64),
            edge_weights=_frozen(matrix.data, np.float64),
            name=str(name),
            notes=tuple(notes),
            _labels=(_labels("impression", impression_labels, n), _labels("ad", ad_labels, m)),
        )

    @cached_property
    def impression_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self._labels[0]))

    @cached_property
    def ad_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self._labels[1]))

    @property
    def weights(self) -> sparse.csr_array:
        """A copy of the n by m matrix of rewards."""
        return self.matrix(self.edge_weights)

    def matrix(self, values: Any) -> sparse.csr_array:
        """One value per edge, such as z, laid out as a sparse n by m matrix."""
        parts = (values, self.edge_ads, self.indptr)
        return sparse.csr_array(parts, shape=(self.n_impressions, self.n_ads), copy=True)

    @cached_property
    def weighted(self) -> bool:
        """Whether the edges' rewards differ. If they don't, discarding never helps."""
        return bool((self.edge_weights != self.max_weight).any())

    @cached_property
    def max_weight(self) -> float:
        """The largest reward, or 1 if there is no edge."""
        return float(self.edge_weights.max()) if self.n_edges else 1.0

    @cached_property
    def uniform(self) -> bool:
        """Whether all types are equally likely."""
        return bool((self.probabilities == self.probabilities[0]).all())

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of all that affects results: edges, weights, probabilities and horizon."""
        digest = hashlib.sha256(f"{self.n_impressions},{self.n_ads},{self.horizon}".encode())
        for array in (self.indptr, self.edge_ads, self.edge_weights, self.probabilities):
            digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
        return digest.hexdigest()

    def replace(self, **changes: Any) -> Instance:
        """A copy with some of the constructor's arguments changed, such as `horizon=50`."""
        return Instance(**{**self._arguments(), **changes})

    def describe(self) -> str:
        """The size and kind of the instance, in one line."""
        return (
            f"{self.n_impressions:,} types, {self.n_ads:,} ads, {self.n_edges:,} edges, "
            f"{'weighted' if self.weighted else 'unweighted'}, "
            f"{'uniform' if self.uniform else 'non-uniform'} arrivals, horizon {self.horizon:,}"
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the instance, atomically, so that `load_instance(path)` returns it exactly."""
        header = self._arguments()
        del header["weights"], header["probabilities"]
        for key in _SIDES:
            if isinstance(numbers := header[key], range):
                header[key] = {"range": [numbers.start, numbers.stop, numbers.step]}
        header["shape"] = [self.n_impressions, self.n_ads]
        keys = ("edge_impressions", "edge_ads", "edge_weights", "probabilities")
        arrays = {key: getattr(self, key) for key in keys}
        storage.write_archive(path, storage.stamp("instance", FORMAT_VERSION, header), arrays)

    def _arguments(self) -> dict[str, Any]:
        return {
            "weights": self.weights,
            "horizon": self.horizon,
            "probabilities": self.probabilities,
            "impression_labels": self._labels[0],
            "ad_labels": self._labels[1],
            "name": self.name,
            "notes": self.notes,
        }

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An Instance is immutable. Use instance.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An Instance is immutable.")

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Instance)
            and self.fingerprint == other.fingerprint
            and self.impression_labels == other.impression_labels
            and self.ad_labels == other.ad_labels
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __deepcopy__(self, memo: Any) -> Instance:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since unpickled arrays would be writable.
        return partial(Instance, **self._arguments()), ()

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}: {self.describe()}>"


def read_saved(path: storage.PathLike) -> Instance:
    """Read a file that `Instance.save` wrote."""
    header, arrays = storage.read_archive(path, "instance", FORMAT_VERSION)
    try:
        n, m = header["shape"]
        limits.check_size(n, m)
        for key in _SIDES:
            if isinstance(header[key], dict):
                header[key] = range(*header[key]["range"])
        ends = (arrays["edge_impressions"], arrays["edge_ads"])
        return Instance(
            sparse.coo_array((arrays["edge_weights"], ends), shape=(n, m)),
            probabilities=arrays["probabilities"],
            **{k: header[k] for k in ("horizon", "name", "notes", *_SIDES)},
        )
    except (KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{str(path)!r} is damaged ({error!r}). Save it again.") from None


def _frozen(values: np.ndarray, dtype: type) -> np.ndarray:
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


def _edge_matrix(weights: Any) -> sparse.csr_array:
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
    values = values.astype(np.float64)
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
    return matrix


def _probabilities(probabilities: Any, n: int) -> np.ndarray:
    if probabilities is None:
        return np.full(n, 1 / n)
    p = _numbers("probabilities", probabilities).astype(np.float64)
    if p.shape != (n,):
        raise ValueError(f"Give {n} probabilities, one per impression type; got shape {p.shape}.")
    bad = np.flatnonzero(~(np.isfinite(p) & (p >= 0)))
    if bad.size:
        raise ValueError(
            f"The probabilities must be finite and not negative; type {bad[0]} has {p[bad[0]]}."
        )
    total = p.sum()
    if abs(total - 1) > 1e-6:
        raise ValueError(f"The probabilities sum to {total:.9g}, not 1. Divide them by their sum.")
    # Left alone when already normalised, so that a saved instance comes back bit for bit.
    return p if abs(total - 1) < 1e-12 and p.max() <= 1 else p / total


def _labels(side: str, labels: Iterable[Any] | None, count: int) -> Labels:
    labels = range(count) if labels is None else labels
    names = labels if isinstance(labels, range) else tuple(map(str, labels))
    if len(names) != count:
        raise ValueError(f"Give {count} {side} labels, one per node; got {len(names)}.")
    if isinstance(names, tuple) and len(set(names)) != count:
        repeated = Counter(names).most_common(1)[0][0]
        raise ValueError(f"The {side} label {repeated!r} is used twice. Labels must be distinct.")
    return names
