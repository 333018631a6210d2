"""`load_instance` and `load_family`: from whatever describes a problem to the problem."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core import Instance, specs
from obm_gym.core.family import MAX_MEMBERS, Family
from obm_gym.core.specs import Draw, Drawn, generate
from obm_gym.errors import whole_number
from obm_gym.progress import track
from obm_gym.readers.edges import adopt
from obm_gym.readers.files import existing_file, is_path, read_file
from obm_gym.readers.formats.objects import is_frame, is_graph, read_frame, read_networkx
from obm_gym.readers.labels import is_labelled, read_labelled
from obm_gym.readers.options import BORROWED, LOG_COLUMNS, Options, make_options, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.probabilities import estimate_probabilities, read_probabilities
from obm_gym.readers.rows import count
from obm_gym.readers.values import LabelIndex

DEFAULT_SPEC = "cycle:n=10"
InstanceLike = Instance | str | os.PathLike[str]
FamilyLike = InstanceLike | Sequence[InstanceLike]
_SEEDS = re.compile(r"(?<=[:,])\s*seed\s*=([^,]*)\.\.([^,]*)")


def load_instance(
    source: InstanceLike | Any,
    *,
    horizon: int | None = None,
    format: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    duplicates: str | None = None,
    pairs: str | None = None,
    missing: str | Sequence[str] | None = None,
    skip_negative: bool = False,
    pattern: bool = False,
    probabilities: Any = None,
    log: Any = None,
    log_column: str | int | None = None,
    log_order: str | int | None = None,
    log_counts: str | int | None = None,
    skip_unknown: bool = False,
    periods: int | None = None,
    capacities: Any = None,
    budgets: Any = None,
) -> Instance:
    """Return the instance that a spec, a file, a pandas frame or a NetworkX graph describes.

    Whatever had to be assumed is in the result's `notes`. A guess that could change the numbers
    also issues a `ReadingWarning`. A source that reads as well in two ways raises a `ValueError`.
    Both name the option to set.

    Args:
        source: A spec such as "cycle:n=10", a path, a frame, a graph or an `Instance`.
        horizon: The number of arrivals in an episode. Default: the number of types, or with
            periods, their number or the length of the log.
        format: "edges", "table", "mtx" or "konect".
        columns: The impression, ad and optional weight columns, by name or position from 1.
        header: Whether a row names the columns.
        row_labels: Whether a table's first column names the types.
        encoding: That of a text file, such as "cp1251".
        delimiter: One character, "tab", "space", "::", or several marks such as ";,".
        decimal: The decimal mark, "." or ",".
        sheet: The sheet of a workbook, by name or position from 1, or an array's name.
        duplicates: How repeated edges combine: "sum", "mean", "max", "min", "first" or "last".
        pairs: Read each pair as "listed", "reversed", "mirrored" (both ways), or "bipartite"
            (turned so that each node has one side). Default: as listed or as the file declares.
        missing: Words that stand for no label in an edge list, such as "NA,NULL", or "blank" for
            empty cells alone. A row with such a word or an empty label makes no edge.
        skip_negative: Leave out the entries with a negative weight.
        pattern: Give every non-zero entry weight 1.
        probabilities: Probabilities or counts: a file or mapping by label, or one per type. A
            file may hold periods, and a dense or sparse (K, n) array gives K of them.
        log: Arrivals from which to estimate the probabilities: a file or a sequence of labels.
        log_column: The log's column of labels, by name or position from 1.
        log_order: "time" sorts the log by its times, and "file" keeps its order without a
            warning. Or the columns to sort by, such as "day,hour".
        log_counts: The log's column that says how many arrivals a row stands for, or "none".
        skip_unknown: Leave out the log's rows whose label is missing or not the instance's.
        periods: Cut the log into this many periods, each with its own probabilities. With
            `probabilities`, confirm that the file holds this many.
        capacities: How often each ad may be matched: one number, one per ad, a file or mapping by
            label, or the name of an edge list's column, a table's row or a node attribute.
        budgets: Each ad's money, in the same forms. A match spends its weight.

    Returns:
        The instance. An `Instance` that no option changes is returned itself.
    """
    options = make_options(locals())
    if horizon is not None:
        horizon = whole_number("The horizon", horizon, 1)
        limits.check_limit("steps in the horizon", horizon, limits.MAX_HORIZON, "Shorten it.")
    if periods is not None:
        periods = whole_number("The number of periods", periods, 1)
    _check_arrivals(probabilities, log, periods, options)
    if capacities is not None and budgets is not None:
        raise ValueError(f"Give {option('capacities')} or {option('budgets')}, not both.")
    kind, stock = ("capacities", capacities) if budgets is None else ("budgets", budgets)
    if stock is not None:
        name, stock = _name_or_values(kind, stock)
        options = replace(options, stock=kind, stock_name=name)

    # What a second file borrows need not apply to the graph.
    shared = {"encoding"} if is_path(log) else set()
    if is_path(probabilities) or is_path(stock) or log_counts is not None:
        shared = set(BORROWED)
    instance = _read(source, replace(options, shared=frozenset(shared)))

    changes: dict[str, Any] = {}
    notes: list[str] = []
    second = options.for_second_file()
    if probabilities is not None or log is not None:
        origin = Origin("probabilities" if log is None else "log", second)
        arrivals = _read_arrivals(instance, probabilities, log, periods, horizon, origin)
        (changes["probabilities"], horizon), notes = arrivals, origin.warn()
    if is_labelled(stock):
        origin = Origin(kind, second)
        stock = read_labelled(stock, LabelIndex(instance.ad_labels, kind), origin)[0][""]
        notes += origin.warn()
    if stock is not None:
        changes.update({"capacities": None, "budgets": None, kind: stock})
        if getattr(instance, other := "budgets" if budgets is None else "capacities") is not None:
            notes.append(f"Replaced the {other} with {kind}.")
    if horizon not in (None, instance.horizon):
        changes["horizon"] = horizon
    return instance.replace(**changes, notes=(*instance.notes, *notes)) if changes else instance


def _check_arrivals(probabilities: Any, log: Any, periods: int | None, options: Options) -> None:
    if probabilities is not None and log is not None:
        raise ValueError(f"Give {option('probabilities')} or {option('log')}, not both.")
    for name in (*LOG_COLUMNS, "skip_unknown"):
        if log is None and getattr(options, name) is not None:
            raise ValueError(f"{option(name)} applies only with {option('log')}.")
    if periods and log is None and probabilities is None:
        sources = f"{option('log')} or {option('probabilities')}"
        raise ValueError(f"{option('periods')} applies only with {sources}.")


def _read_arrivals(
    instance: Instance, given: Any, log: Any, periods: int | None, horizon: Any, origin: Origin
) -> tuple[Any, int]:
    """The probabilities and the horizon. `horizon` is the user's, if any."""
    if log is None:
        chances = read_probabilities(given, instance, periods, origin)
        in_periods = getattr(chances, "ndim", 2) == 2
        steps = chances.shape[0] if hasattr(chances, "shape") else len(chances)
        steps = steps if in_periods else 1
        if periods not in (None, steps):
            raise origin.error(f"it has {count(steps, 'period')}. Correct {option('periods')}.")
    else:
        in_periods = periods is not None
        chances, steps = estimate_probabilities(log, instance, periods, origin)
    if horizon is None:
        # A horizon that is the number of types is the default, which periods replace.
        is_default = instance.horizon == instance.n_impressions
        horizon = steps if in_periods and is_default else instance.horizon
        if log is not None and horizon != steps:
            origin.notes.append(
                f"Kept the horizon at {horizon:,}. For episodes as long as the log, set "
                f"{option('horizon', steps)}."
            )
    return chances, horizon


def _name_or_values(kind: str, given: Any) -> tuple[str, Any]:
    """Text is a number if it spells one, else a file if there is one, and else a name."""
    if isinstance(given, bool) or (isinstance(given, str) and not given.strip()):
        raise ValueError(f"{option(kind)} takes a number, a file or a name, not {given!r}.")
    if not isinstance(given, str):
        return "", given
    with suppress(ValueError):
        return "", float(given)
    return ("", given) if os.path.isfile(os.path.expanduser(given)) else (given, None)


def _read(source: Any, options: Options) -> Instance:
    if isinstance(source, Instance):
        return adopt(source, "an Instance", options)
    if isinstance(source, str) and _is_spec(source):
        return adopt(generate(source, GENERATORS), "a spec", options)
    if is_path(source):
        return read_file(existing_file(source, _SOURCES), options)
    if is_graph(source):
        options.allow_only("a NetworkX graph", "duplicates", "skip_negative")
        return read_networkx(source, options)
    if is_frame(source):
        return read_frame(source, options)
    raise ValueError(
        f"Cannot load an object of type {type(source).__name__}. {_SOURCES} Frames and "
        "NetworkX graphs load too, and a matrix goes in Instance(weights)."
    )


def _is_spec(text: str) -> bool:
    looks_like_one = text in GENERATORS or re.fullmatch(r"\s*[A-Za-z][\w-]+\s*:[^/\\]*", text)
    return bool(looks_like_one or text.startswith("subgraph:")) and not os.path.isfile(text)


def subgraph(draw: Draw, file: str, n: int, m: int | None = None) -> Drawn:
    """m of the file's ads at random, then n of the types that have an edge to them.

    If those types are too few, others make up the number. Nodes keep their labels and supply.
    """
    path, m = os.path.abspath(os.path.expanduser(file)), m or n
    if not os.path.isfile(path):
        raise ValueError(f"There is no file {file!r}. In a spec, a path cannot hold a comma.")
    whole = _cached(path, os.stat(path).st_mtime_ns, os.stat(path).st_size)
    if n > whole.n_impressions or m > whole.n_ads:
        raise ValueError(f"Cannot take {n} types and {m} ads from {file!r}: {whole.describe()}.")
    ads = np.sort(np.argsort(draw(whole.n_ads), kind="stable")[:m])
    columns = whole.weights[:, ads]
    # Added to a draw in [0, 1), this ranks types without an edge late, and absent ones last.
    unwanted = 1.0 * (np.diff(columns.indptr) == 0) + 2.0 * (whole.law.expected() == 0)
    types = np.sort(np.argsort(draw(whole.n_impressions) + unwanted, kind="stable")[:n])
    arguments: dict[str, Any] = {
        "impression_labels": [whole.impression_labels[i] for i in types],
        "ad_labels": [whole.ad_labels[j] for j in ads],
        "notes": whole.notes,
        **{k: getattr(whole, k)[ads] for k in ("capacities", "budgets") if k in whole.extensions},
    }
    if not whole.law.steady:
        arguments["probabilities"] = whole.law.periods[:, types]
    elif not whole.uniform:
        arguments["probabilities"] = whole.probabilities[types] / whole.probabilities[types].sum()
    edges = columns[types].tocoo()
    return Drawn(edges.row, edges.col, (n, m), edges.data, arguments)


@lru_cache(maxsize=1)
def _cached(path: str, *version: int) -> Instance:
    """A family reads one file many times. `version`, its time and size, only keys the cache."""
    return read_file(existing_file(path), Options())


GENERATORS = {**specs.GENERATORS, "subgraph": subgraph}
_SOURCES = (
    f"Give a file's path, or a spec such as {DEFAULT_SPEC!r} from the families "
    f"{', '.join(GENERATORS)}."
)


def load_family(source: FamilyLike, **options: Any) -> Family:
    """Return the family that a list of instances, or a spec with a range of seeds, describes.

    Args:
        source: A list of anything that `load_instance` takes, or a spec such as
            "random:n=20,p=0.5,seed=0..999", in which both ends count.
        **options: Those of `load_instance`, for every member.

    Returns:
        The instances, in order.
    """
    if isinstance(source, Family) and not options:
        return source
    if isinstance(source, str) and is_family(source):
        # Generated graphs never change, and a vector of single envs asks for them many times.
        cacheable = not options and "file" not in source
        return _kept(source) if cacheable else _generated(source, **options)
    members: list[Instance] = []
    for each in source if is_family(source) else [source]:  # type: ignore[union-attr]
        found = load_instance_or_family(each, **options)
        members += found if isinstance(found, Family) else [found]
    return Family(members, source.name if isinstance(source, Family) else "")


def load_instance_or_family(source: FamilyLike, **options: Any) -> Instance | Family:
    """A family if `source` describes one, and otherwise an instance."""
    return (load_family if is_family(source) else load_instance)(source, **options)


def is_family(source: Any) -> bool:
    if isinstance(source, str):
        return bool(_SEEDS.search(source)) and not os.path.isfile(source)
    return isinstance(source, list | tuple | Family)


def _generated(spec: str, **options: Any) -> Family:
    ends = _SEEDS.findall(spec)[0]
    if not all(end.strip().isdecimal() for end in ends):
        raise ValueError(f"A range of seeds is two whole numbers, as in seed=0..99, not {spec!r}.")
    first, last = map(int, ends)
    if first > last:
        raise ValueError(f"The range of seeds {first}..{last} is empty. Put the lower end first.")
    limits.check_limit("instances in a family", last + 1 - first, MAX_MEMBERS, "Use fewer seeds.")
    members = []
    for seed in track(range(first, last + 1), "instances"):
        members.append(load_instance(_SEEDS.sub(f"seed={seed}", spec, 1), **options))
        if seed == first:
            size = 50 * (members[0].n_edges + members[0].n_impressions) * (last + 1 - first)
            limits.check_memory("The family", size, "Use fewer seeds.")
    return Family(members, spec)


_kept = lru_cache(maxsize=2)(_generated)
