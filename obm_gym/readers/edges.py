"""From listed edges to an instance: bad weights, repeats and zeros, the same for every format."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.instances.instance import Instance
from obm_gym.readers.options import DUPLICATES, Options, option
from obm_gym.readers.rows import Origin, count, show
from obm_gym.readers.stocks import not_found

PATTERN_NOTE = "Kept only the pattern: every edge has weight 1."


@dataclass
class Edges:
    """Edges in the order of their source, repeats included."""

    types: np.ndarray  # (entries,) int64
    ads: np.ndarray  # (entries,) int64
    weights: np.ndarray  # (entries,) float64
    type_labels: Sequence[Any]
    ad_labels: Sequence[Any]
    line_of: Callable[[int], int | None]  # where entry k is written
    stock: np.ndarray | None = None  # (ads,) what `Options.stock_name` gives

    def describe(self, k: int) -> str:
        ends = self.type_labels[self.types[k]], self.ad_labels[self.ads[k]]
        return f"the edge from {show(str(ends[0]))} to {show(str(ends[1]))}"


def build_instance(edges: Edges, origin: Origin, options: Options) -> Instance:
    shape = len(edges.type_labels), len(edges.ad_labels)
    limits.check_size(*shape, len(edges.weights))
    if options.stock_name and edges.stock is None:
        raise origin.error(not_found(options, "this format has no named columns"))
    _check_weights(edges, origin, options.pattern)
    if options.pattern:
        edges.weights = (edges.weights != 0).astype(np.float64)
        origin.notes.append(PATTERN_NOTE)
    kept, weights = _merge_repeats(edges, origin, options)
    if zeros := int((weights == 0).sum()):
        origin.notes.append(f"Left out {count(zeros, 'edge')} of weight 0; their nodes remain.")
    matrix = sparse.coo_array((weights, (edges.types[kept], edges.ads[kept])), shape=shape)
    if lonely := shape[0] - np.count_nonzero(np.bincount(matrix.row[weights > 0])):
        origin.notes.append(f"Kept {count(int(lonely), 'impression type')} without any edge.")
    return Instance(
        matrix,
        impression_labels=edges.type_labels,
        ad_labels=edges.ad_labels,
        name=origin.name,
        notes=origin.notes,
        capacities=edges.stock if options.stock == "capacities" else None,
        budgets=edges.stock if options.stock == "budgets" else None,
    )


def _check_weights(edges: Edges, origin: Origin, pattern: bool) -> None:
    weights = edges.weights
    faults = [(~np.isfinite(weights), "Weights must be finite.")]
    if not pattern:
        keep_pattern = f"To give every non-zero entry weight 1, set {option('pattern', True)}."
        faults += [
            (weights < 0, f"A reward cannot be negative. {keep_pattern}"),
            (weights > limits.MAX_WEIGHT, f"The limit is {limits.MAX_WEIGHT:g}; scale them down."),
        ]
    for bad, remedy in faults:
        if bad.any():
            k = int(bad.argmax())
            message = f"{edges.describe(k)} has weight {weights[k]:g}. {remedy}"
            raise origin.error(message, edges.line_of(k))


def _merge_repeats(edges: Edges, origin: Origin, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The first entry of each distinct edge, and the edge's weight."""
    keys = edges.types * len(edges.ad_labels) + edges.ads
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    weights = edges.weights[order]
    if len(starts) == len(order):
        return order, weights
    sizes = np.diff(starts, append=len(order))
    rule = "max" if options.pattern else options.duplicates
    if rule is None:
        firsts = np.repeat(starts, sizes)
        if (clashes := np.flatnonzero(weights != weights[firsts])).size:
            at = clashes[order[clashes].argmin()]
            raise _clash(edges, origin, int(order[firsts[at]]), int(order[at]))
    if rule in (None, "first", "last"):
        merged = weights[starts + sizes - 1 if rule == "last" else starts]
    else:
        combine = {"max": np.maximum, "min": np.minimum}.get(str(rule), np.add)
        merged = combine.reduceat(weights, starts) / (sizes if rule == "mean" else 1)
    repeats = count(len(order) - len(starts), "repeat")
    how = f"taking the {rule} of the weights" if options.duplicates else "counting each edge once"
    origin.notes.append(f"Merged {repeats} of an earlier edge, {how}.")
    return order[starts], merged


def _clash(edges: Edges, origin: Origin, first: int, second: int) -> ValueError:
    line, table = edges.line_of(first), ""
    labels = (*edges.type_labels[:3], *edges.ad_labels[:3])
    if all(re.fullmatch(r"[01](\.0+(e\+00)?)?", str(label)) for label in labels):
        table = f" If the rows are a table of types by ads, set {option('format', 'table')}."
    return origin.error(
        f"{edges.describe(second)} has weight {edges.weights[second]} here and "
        f"{edges.weights[first]} {f'on {origin.unit} {line}' if line else 'elsewhere'}. Say how "
        f"to combine repeats with {option('duplicates')}: {', '.join(DUPLICATES)}.{table}",
        edges.line_of(second),
    )
