"""Groups of options that several commands share."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from obm_baselines.experiments.settings import MaskDiscard, Seed

DEFAULT_INSTANCE = "cycle:n=10"
_INSTANCE_HELP = "A file, or a spec such as random:n=100,p=0.1,seed=0."
_AGENT_HELP = "A baseline, module:name, or a saved model's path."

OneInstance = Annotated[str, Argument(help=_INSTANCE_HELP)]
ManyInstances = Annotated[
    list[str] | None,
    Argument(help=f"{_INSTANCE_HELP} seed=0..99 makes a family. Default: {DEFAULT_INSTANCE}."),
]
_ARRIVALS_HELP = (
    "What really arrives, while agents are told the forecast: shift:sigma=1, tilt:power=-2, "
    "volume:ratio=0.7, bursts:length=20, shuffled, or sorted:by=weight."
)
OneArrivals = Annotated[str | None, Option("--arrivals", metavar="SPEC", help=_ARRIVALS_HELP)]


@dataclass(frozen=True)
class Problems:
    """What `bench` plays."""

    instances: ManyInstances = None
    suite: Annotated[str | None, "small-v1, standard-v1, hard-v1 or shift-v1."] = None
    together: Annotated[bool, "Score the instances as one family, whatever their shapes."] = False
    arrivals: Annotated[
        list[str] | None,
        Option(metavar="SPEC", help=f"{_ARRIVALS_HELP} Repeat it, or list values: sigma=0,1,2."),
    ] = None
    replay: Annotated[str | None, "Play an arrival log, whole or in episodes of --horizon."] = None
    hide_length: Annotated[bool, "Replay the whole log, and tell agents the horizon."] = False
    scale_supply: Annotated[
        float | None, "Multiply capacities or budgets, to replay part of a log."
    ] = None


@dataclass(frozen=True)
class OneAgent:
    """The agent that a command looks at, and where it plays."""

    instance: OneInstance = DEFAULT_INSTANCE
    agent: Annotated[str, Option("--agent", "--model", help=_AGENT_HELP)] = "greedy"
    mask_discard: MaskDiscard = False
    seed: Seed = 0


# With their defaults. `read_arrivals` and `load_instance` have the same names for these.
_LOG_OPTIONS: dict[str, Any] = {"log_order": None, "log_counts": None, "skip_unknown": False}


@dataclass(frozen=True)
class Reading:
    """The arguments of `load_instance`."""

    horizon: Annotated[int | None, "Arrivals in an episode."] = None
    input_format: Annotated[str | None, "edges, table, mtx or konect."] = None
    columns: Annotated[str | None, "The impression,ad[,weight] columns: names or numbers."] = None
    header: Annotated[bool | None, "Whether a row names the columns."] = None
    row_labels: Annotated[bool | None, "Whether a table's first column names the types."] = None
    encoding: Annotated[str | None, "Of the file, such as cp1251."] = None
    delimiter: Annotated[str | None, "One character, tab, space, :: or ;,"] = None
    decimal: Annotated[str | None, "The decimal mark: . or ,"] = None
    sheet: Annotated[str | None, "A workbook's sheet, or an array's name."] = None
    duplicates: Annotated[str | None, "Merge repeats by sum, mean, max, min, first or last."] = None
    pairs: Annotated[str | None, "Read pairs as listed, reversed, mirrored or bipartite."] = None
    missing: Annotated[str | None, "Skip edges without a label: blank, or words as NA,NULL."] = None
    skip_negative: Annotated[bool, "Leave out negative weights."] = False
    pattern: Annotated[bool, "Give every edge weight 1."] = False
    probabilities: Annotated[str | None, "A file of each type's probability or count."] = None
    log: Annotated[str | None, "An arrival log to estimate probabilities from."] = None
    log_column: Annotated[str | None, "The log's column of labels."] = None
    log_order: Annotated[str | None, "Sort the log by time or by columns; file keeps it."] = None
    log_counts: Annotated[str | None, "The log's column of arrivals per row, or none."] = None
    skip_unknown: Annotated[bool, "Leave out the log's unknown and missing labels."] = False
    periods: Annotated[int | None, "Periods to cut the log into, or in --probabilities."] = None
    capacities: Annotated[str | None, "Matches for each ad: a column, a file or a number."] = None
    budgets: Annotated[str | None, "Money for each ad: a column, a file or a number."] = None

    def files(self) -> list[str]:
        """The options that may name a second file."""
        return list(filter(None, [self.probabilities, self.log, self.capacities, self.budgets]))

    def log_options(self) -> dict[str, Any]:
        """How to read a log, as arguments of `read_arrivals`."""
        return {"column": self.log_column} | {name: getattr(self, name) for name in _LOG_OPTIONS}

    def beside_replay(self) -> "Reading":
        """The options for the instance. Without --log, those for a log are the replay's alone."""
        return self if self.log else dataclasses.replace(self, log_column=None, **_LOG_OPTIONS)


@dataclass(frozen=True)
class Output:
    """Where a report goes."""

    format: Annotated[str | None, "table (the default), json, csv, markdown or latex."] = None
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="Also write a file: .json, .csv, .md, .tex or .txt."),
    ] = None


def _with_option(parameter: inspect.Parameter) -> inspect.Parameter:
    """`Annotated[int, "Help."]` is short for an option. A plain bool gets no --no- form."""
    kind, help = get_args(parameter.annotation)
    flags = [f"--{parameter.name.replace('_', '-')}"] if kind is bool else []
    option = Option(*flags, help=help) if isinstance(help, str) else help
    return parameter.replace(annotation=Annotated[kind, option])


def expand(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each data-class parameter as options of their own."""
    groups, parameters = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(group := parameter.annotation):
            groups[name] = group
            usual = group if parameter.default is parameter.empty else parameter.default
            parameters += [
                parameter.replace(name=f.name, default=getattr(usual, f.name), annotation=f.type)
                for f in dataclasses.fields(group)
            ]
        else:
            parameters.append(parameter)
    parameters = [_with_option(parameter) for parameter in parameters]

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            given = {f.name: values.pop(f.name) for f in dataclasses.fields(group)}
            values[name] = group(**given)  # type: ignore[operator]
        command(**values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
