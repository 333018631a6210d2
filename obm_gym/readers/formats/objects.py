"""pandas frames and NetworkX graphs, read through their own methods so that neither is imported."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core import Instance
from obm_gym.core.checks import as_decimals, is_narrow
from obm_gym.readers.edges import Edges, build_instance
from obm_gym.readers.files import sheet_instance
from obm_gym.readers.options import Options, Place, make_options, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import Row, as_number, as_text, show, show_all
from obm_gym.readers.sheet import Sheet

_BLOCK_CELLS = 2**18
_SIDES = (
    "Set each node's 'bipartite' attribute to 0 (impression type) or 1 (ad), or list the types "
    "with from_networkx(graph, impressions=...)."
)


def is_frame(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("columns", "index", "iloc"))


def from_pandas(frame: Any, *, name: str = "frame", **options: Any) -> Instance:
    """Read an edge list, or a table with types as its index and ads as its columns.

    Args:
        frame: A pandas DataFrame. In a table, NaN means no edge.
        name: What reports call the instance.
        **options: `format`, `columns`, `decimal`, `duplicates`, `missing`, `skip_negative` and
            `pattern`, as in `load_instance`, which takes a frame with its other options too.
            Positions do not count the index. NaN and None are "blank".

    Returns:
        The instance, with what was assumed in its `notes`.
    """
    if not is_frame(frame):
        raise ValueError(f"from_pandas takes a DataFrame, not {type(frame).__name__}.")
    known = ("format", "columns", "decimal", "duplicates", "missing", "skip_negative", "pattern")
    return read_frame(frame, make_options(options, known), name)


def read_frame(frame: Any, options: Options, name: str = "frame") -> Instance:
    options.refuse("a frame", "header", "encoding", "delimiter", "sheet")
    if options.format not in (None, "edges", "table"):
        raise ValueError(f"For a frame, {option('format')} is 'edges' or 'table'.")
    return sheet_instance(frame_sheet(frame, Origin(name, options), options.columns or ()))


def frame_sheet(frame: Any, origin: Origin, wanted: Sequence[Place]) -> Sheet:
    """The rows that `frame.to_csv()` would write."""
    origin.unit = "row"
    if frame.columns.nlevels > 1:
        raise origin.error("the columns have several levels. Keep one, with droplevel(0, axis=1).")
    if 0 in frame.shape:
        raise origin.error("it is empty.")
    limits.check_size(n_edges=len(frame))
    for position, label in enumerate(frame.columns, 1):
        if not isinstance(label, str) and label in wanted and label != position:
            raise origin.error(
                f"{label} is both a column's name and another's position. Pass names as a list "
                f"of strings, such as [{str(label)!r}, ...]."
            )
    return Sheet(origin, _rows(frame), index_columns=frame.index.nlevels)


def _rows(frame: Any) -> Iterator[Row]:
    yield 0, [as_text(name) for name in (*frame.index.names, *frame.columns)]
    step = max(_BLOCK_CELLS // frame.shape[1], 256)
    for start in range(0, len(frame), step):
        block = frame.iloc[start : start + step]
        parts = [block.index.get_level_values(level) for level in range(block.index.nlevels)]
        parts += [column for _, column in block.items()]
        pairs = (zip(values_of(part), part.isna().tolist(), strict=True) for part in parts)
        texts = [["" if missing else as_text(value) for value, missing in part] for part in pairs]
        for number, cells in enumerate(zip(*texts, strict=True), start + 1):
            if any(cells):
                yield number, list(cells)


def values_of(column: Any) -> list[Any]:
    """The values of a Series or an index, with float32 and float16 as the decimals they print."""
    dtype = column.dtype.categories.dtype if hasattr(column.dtype, "categories") else column.dtype
    # Nullable, Arrow and sparse columns each wrap a NumPy type.
    if getattr(dtype, "kind", "") == "f":
        dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    if is_narrow(dtype):
        column = as_decimals(column.to_numpy(dtype, na_value=np.nan))
    return list(column.tolist())


def is_graph(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("nodes", "edges", "is_directed"))


def from_networkx(
    graph: Any,
    *,
    impressions: Iterable[Any] | None = None,
    weight: str | None = "weight",
    name: str | None = None,
    **options: Any,
) -> Instance:
    """Read a bipartite graph, keeping the order of its nodes and the isolated ones.

    Args:
        graph: A NetworkX graph of any class.
        impressions: The nodes that are impression types; the others are ads. Default: those
            whose "bipartite" attribute is 0, or in a directed graph those that edges leave.
        weight: The edge attribute that holds rewards, or None to give each edge 1.
        name: What reports call the instance. Default: the graph's name.
        **options: `duplicates`, `skip_negative` and `pattern`, as in `load_instance`.

    Returns:
        The instance, labelled with the nodes as text.
    """
    if not is_graph(graph):
        raise ValueError(f"from_networkx takes a NetworkX graph, not {type(graph).__name__}.")
    settings = make_options(options, ("duplicates", "skip_negative", "pattern"))
    return read_networkx(graph, settings, impressions, weight, name)


def read_networkx(
    graph: Any,
    options: Options,
    impressions: Iterable[Any] | None = None,
    weight: str | None = "weight",
    name: str | None = None,
) -> Instance:
    origin = Origin(name or str(getattr(graph, "name", "") or "graph"), options)
    limits.check_size(n_edges=len(graph.edges))
    is_type = _types(graph, impressions, origin)
    types = {node: k for k, node in enumerate(n for n in graph.nodes if n in is_type)}
    ads = {node: k for k, node in enumerate(n for n in graph.nodes if n not in is_type)}
    if not (types and ads):
        raise origin.error(f"there is no {'ad' if types else 'impression type'}. {_SIDES}")
    weight = _weight_name(graph, weight, origin)
    rows, columns, weights = [], [], []
    for u, v, data in graph.edges(data=True):
        value = 1 if weight is None else data.get(weight)
        rows.append(types.get(u, types.get(v)))
        columns.append(ads.get(u, ads.get(v)))
        weights.append(as_number(value))
        if (u in types) == (v in types):
            raise origin.error(f"{_edge(u, v)} joins two nodes of one side. {_SIDES}")
        if math.isnan(weights[-1]):
            fault = "no weight" if value is None else f"the weight {show(value)}"
            remedy = "Give every edge a number, or ignore all: from_networkx(graph, weight=None)."
            raise origin.error(f"{_edge(u, v)} has {fault}. {remedy}")
    ends, key = (np.array(rows, np.int64), np.array(columns, np.int64)), options.stock_name
    stock = [("", ad, graph.nodes[ad][key], 0) for ad in ads if key in graph.nodes[ad]]
    return build_instance(Edges(*ends, np.array(weights), [*types], [*ads], stock=stock), origin)


def _edge(u: Any, v: Any) -> str:
    return f"the edge between {show(u)} and {show(v)}"


def _types(graph: Any, impressions: Iterable[Any] | None, origin: Origin) -> set[Any]:
    if impressions is not None:
        listed = list(impressions)
        if unknown := [str(node) for node in listed if node not in graph]:
            raise origin.error(f"impressions= lists nodes that it lacks: {show_all(unknown)}.")
        return set(listed)
    sides = dict(graph.nodes(data="bipartite"))
    # The side of an isolated node would change the arrivals, so it is not guessed.
    one_way = (bool(graph.succ[node]) != bool(graph.pred[node]) for node in sides)
    if graph.is_directed() and all(side is None for side in sides.values()) and all(one_way):
        origin.notes.append("Took edges to run from impression types to ads.")
        return {node for node in sides if graph.succ[node]}
    for node, side in sides.items():
        if side not in (0, 1, "0", "1"):
            raise origin.error(f"the side of the node {show(node)} is not known. {_SIDES}")
    origin.notes.append("Took nodes with bipartite=0 as impression types.")
    return {node for node, side in sides.items() if side in (0, "0")}


def _weight_name(graph: Any, weight: str | None, origin: Origin) -> str | None:
    """The attribute that holds the weights, or None if each is 1."""
    present = {name for _, _, data in graph.edges(data=True) for name in data}
    if weight in present:
        return weight
    if weight not in (None, "weight"):
        raise origin.error(f"no edge has the attribute {weight!r}. Correct weight=.")
    if weight and present:
        origin.doubt(
            f"No edge has a 'weight', so each is 1; ignored {show_all(sorted(map(str, present)))}. "
            "Name the attribute, or None, with from_networkx(graph, weight=...)."
        )
    return None
