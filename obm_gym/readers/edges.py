"""From listed edges to an instance: bad weights, repeats and zeros, the same for every format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.core import Instance
from obm_gym.readers.options import DUPLICATES, Options, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import count, show
from obm_gym.readers.values import Entry, LabelIndex, by_label

_PATTERN_NOTE = "Kept only the pattern: every edge has weight 1."
_BYTES_PER_NODE = 150  # mostly its label, once something reads it


@dataclass
class Edges:
    """Edges in the order of their source, repeats included."""

    types: np.ndarray  # (entries,) int64
    ads: np.ndarray  # (entries,) int64
    weights: np.ndarray  # (entries,) float64, or float32 from an array of that type
    type_labels: Sequence[Any]
    ad_labels: Sequence[Any]
    line_of: Callable[[int], int | None] = lambda k: None  # where entry k is written
    stock: Sequence[Entry] = ()  # what `Options.stock_name` gives
    mirror: int = 0  # 1 if the source says that it is symmetric, and -1 if skew-symmetric
    multiple: bool = False  # whether the source says that a weight is how often its edge occurs

    def describe(self, k: int) -> str:
        ends = self.type_labels[self.types[k]], self.ad_labels[self.ads[k]]
        return f"the edge from {show(ends[0])} to {show(ends[1])}"

    def keep(self, at: np.ndarray) -> None:
        """Keep the entries at these positions, each with its line."""
        self.types, self.ads, self.weights = self.types[at], self.ads[at], self.weights[at]
        line_of = self.line_of
        self.line_of = lambda k: line_of(int(at[k]))


def check_shape(n: int, m: int, entries: int, origin: Origin) -> None:
    """Refuse the size that a header declares, before anything of that size is made."""
    limits.check_size(n, m, entries)
    if not (n and m):
        raise origin.error(f"a graph needs a type and an ad, and this one is {n} by {m}.")
    limits.check_memory(f"Reading {origin.name!r}", (n + m) * _BYTES_PER_NODE, "Use fewer nodes.")


def joint_nodes(edges: Edges) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    """The labels and each edge's two ends, if one label is one node on both sides."""
    if edges.type_labels == edges.ad_labels:
        return edges.type_labels, edges.types, edges.ads
    ids = {label: k for k, label in enumerate(edges.type_labels)}
    ads = np.array([ids.setdefault(label, len(ids)) for label in edges.ad_labels])
    return [*ids], edges.types, ads[edges.ads]


def two_sides(first: np.ndarray, second: np.ndarray, n: int) -> tuple[np.ndarray | None, int]:
    """Split a graph of n nodes into two sides: which pairs to turn, and its independent cycles.

    After the turns every pair runs from a type to an ad, and the first pair of each connected
    piece is not turned. They are None if the graph is not bipartite.
    """
    # In the bipartite double cover, a pair (u, v) joins u to v + n, and v to u + n. The graph is
    # bipartite exactly if no node u is connected to its copy u + n.
    ends = np.r_[first, second], np.r_[second, first] + n
    cover = sparse.coo_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n))
    pieces, piece = sparse.csgraph.connected_components(cover)
    own, other = piece[first], piece[first + n]
    if (own == other).any():
        return None, 0
    _, starts, at = np.unique(np.minimum(own, other), return_index=True, return_inverse=True)
    return own != own[starts][at], len(first) - n + pieces // 2


def _arrange(edges: Edges, origin: Origin) -> None:
    """Turn or mirror the edges, as `options.pairs` or else the source says."""
    options = origin.options
    pairs = options.pairs or ("mirrored" if edges.mirror else "listed")
    if pairs != "listed" and options.stock_name:
        raise origin.error(f"with {option('pairs', pairs)}, give the {options.stock} by label.")
    if pairs == "reversed":
        edges.types, edges.ads = edges.ads, edges.types
        edges.type_labels, edges.ad_labels = edges.ad_labels, edges.type_labels
    elif pairs == "bipartite":
        labels, first, second = joint_nodes(edges)
        if (flips := two_sides(first, second, len(labels))[0]) is None:
            raise origin.error(f"the nodes do not split into two sides. Change {option('pairs')}.")
        left, edges.types = np.unique(np.where(flips, second, first), return_inverse=True)
        right, edges.ads = np.unique(np.where(flips, first, second), return_inverse=True)
        edges.type_labels, edges.ad_labels = ([labels[k] for k in side] for side in (left, right))
        origin.notes.append("Took the first node of each connected piece as an impression type.")
    elif pairs == "mirrored":
        labels, first, second = joint_nodes(edges)
        # Each image follows its entry, so that "first" and "last" agree in both directions.
        at = np.repeat(np.arange(len(first)), np.where(first == second, 1, 2))
        image = np.diff(at, prepend=-1) == 0
        edges.keep(at)
        edges.types = np.where(image, second[at], first[at])
        edges.ads = np.where(image, first[at], second[at])
        edges.type_labels = edges.ad_labels = labels
        edges.mirror = edges.mirror or 1
        edges.weights = edges.weights * np.where(image, edges.mirror, 1)
        origin.notes.append(f"Added mirror entries; {option('pairs', 'listed')} adds none.")


def build_instance(edges: Edges, origin: Origin) -> Instance:
    _arrange(edges, origin)
    shape, options = (len(edges.type_labels), len(edges.ad_labels)), origin.options
    limits.check_size(*shape, len(edges.weights))
    stock: dict[str, Any] = {}
    if options.stock_name:
        if not edges.stock:
            raise origin.error(not_found(options, "no row or attribute, and no named columns"))
        index = LabelIndex(edges.ad_labels, options.stock)
        stock[options.stock] = by_label(edges.stock, index, origin)[""]
    if options.skip_negative and (dropped := int((edges.weights < 0).sum())):
        origin.notes.append(f"Left out {count(dropped, 'negative weight')}; their nodes remain.")
        edges.keep(np.flatnonzero(~(edges.weights < 0)))
    _check_weights(edges, origin)
    if options.pattern:
        edges.weights = (edges.weights != 0).astype(np.float64)
        origin.notes.append(_PATTERN_NOTE)
    kept, weights = _merge_repeats(edges, origin)
    if edges.multiple and weights.max(initial=0) > 1 and not options.duplicates:
        cause = "Took the number of times that an edge occurs as its weight."
        origin.doubt(cause, duplicates="sum", pattern=True)
    if zeros := int((weights == 0).sum()):
        origin.notes.append(f"Left out {count(zeros, 'edge')} of weight 0; their nodes remain.")
    matrix = sparse.coo_array((weights, (edges.types[kept], edges.ads[kept])), shape=shape)
    if lonely := shape[0] - np.count_nonzero(np.bincount(matrix.row[weights > 0])):
        origin.notes.append(f"Kept {count(int(lonely), 'impression type')} without any edge.")
    origin.warn()
    labels: Any = {"impression_labels": edges.type_labels, "ad_labels": edges.ad_labels}
    return Instance(matrix, **labels, **stock, name=origin.name, notes=origin.notes)


def not_found(options: Options, lack: str) -> str:
    """The message for a name that is neither a file nor in the source."""
    setting = option(options.stock, options.stock_name)
    return f"{setting} names no file, and {lack}. Correct it, or give one number."


def adopt(instance: Instance, what: str, options: Options) -> Instance:
    """Apply the options to an instance that was generated, saved or passed in."""
    options.allow_only(what)
    if options.stock_name:
        raise ValueError(not_found(options, "a spec or an instance has no columns"))
    if options.pattern and (instance.edge_weights != 1).any():
        notes = (*instance.notes, _PATTERN_NOTE)
        return instance.replace(weights=instance.matrix(np.ones(instance.n_edges)), notes=notes)
    return instance


def _check_weights(edges: Edges, origin: Origin) -> None:
    weights = edges.weights.astype(np.float64, copy=False)
    sound = (weights >= 0) & (weights <= limits.MAX_WEIGHT)
    if not (sound := np.isfinite(weights) if origin.options.pattern else sound).all():
        k = int(sound.argmin())
        rule = f"A reward is finite, not negative and at most {limits.MAX_WEIGHT:g}."
        cause = f"{edges.describe(k)} has weight {weights[k]:g}. {rule}"
        ways = {"skip_negative": True, "pattern": True} if weights[k] < 0 else {}
        raise origin.error(cause, edges.line_of(k), **ways)


def _merge_repeats(edges: Edges, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """The first entry of each distinct edge, and the edge's weight."""
    keys = edges.types * len(edges.ad_labels) + edges.ads
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    weights = edges.weights[order]
    if len(starts) == len(order):
        return order, weights
    sizes, options = np.diff(starts, append=len(order)), origin.options
    rule = "max" if options.pattern else options.duplicates or ("sum" if edges.multiple else None)
    if rule is None:
        firsts = np.repeat(starts, sizes)
        if (clashes := np.flatnonzero(weights != weights[firsts])).size:
            at = clashes[order[clashes].argmin()]
            first, second = int(order[firsts[at]]), int(order[at])
            where = f"on {origin.unit} {line}" if (line := edges.line_of(first)) else "elsewhere"
            message = (
                f"{edges.describe(second)} has weight {edges.weights[second]} here and "
                f"{edges.weights[first]} {where}. Say how to combine repeats with "
                f"{option('duplicates')}: {', '.join(DUPLICATES)}."
            )
            raise origin.error(" ".join([message, *origin.doubts]), edges.line_of(second))
    if rule in (None, "first", "last"):
        merged = weights[starts + sizes - 1 if rule == "last" else starts]
    else:
        combine = {"max": np.maximum, "min": np.minimum}.get(str(rule), np.add)
        merged = combine.reduceat(weights, starts) / (sizes if rule == "mean" else 1)
    repeats = count(len(order) - len(starts), "repeat")
    if rule or edges.mirror:  # where a pair is listed both ways, its images repeat it
        origin.notes.append(f"Merged {repeats} of an earlier edge, taking the {rule or 'first'}.")
    else:
        cause = f"Merged {repeats} of an earlier edge, counting it once."
        origin.doubt(cause, duplicates=("first", "sum"))
    return order[starts], merged
