"""The settings of a leaderboard. Each field is also an option of the command, with its help."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

MaskDiscard = Annotated[bool, "For your own agent, if it was trained with MaskDiscard."]
Seed = Annotated[int, "Fixes the arrivals, the baselines' chance and the global generators."]


def names(text: str) -> list[str]:
    """A list with commas between."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _name_list(help: str) -> Any:
    help += ", with commas between. Or all, or none."
    return Option(parser=names, metavar="NAMES", help=help)


@dataclass(frozen=True)
class Playing:
    """Those that only `bench` has. None leaves the choice to the instance's size."""

    extra: Annotated[
        list[str],
        Option("--agent", "--model", help="Add a baseline, module:name or a saved model."),
    ] = ()  # type: ignore[assignment]
    agents: Annotated[Any, _name_list("Only these agents")] = None
    exact: Annotated[
        bool | None, Option("--exact/--sampled", help="How to score. Default: exact if quick.")
    ] = None
    mask_discard: MaskDiscard = False
    ratios: Annotated[bool, "Add the mean and the worst of each episode's offline ratio."] = False
    truth: Annotated[
        bool | None, "Add the best baseline told the truth. Default: with --arrivals."
    ] = None


@dataclass(frozen=True)
class Planning:
    """Those that `bench` and `solve` share."""

    ceilings: Annotated[Any, _name_list("Only these ceilings (see obm-gym list)")] = None
    episodes: Annotated[int | None, "Episodes to play. Default: by the size."] = None
    seed: Seed = 0
    minutes: Annotated[float, "Time to plan for each instance, from its size."] = 1.0
    confidence: Annotated[float, "Of the interval that holds the optimum."] = 0.95
    budget: Annotated[
        int | None, "Rounds of search for the subgraph cuts. Default: 30. Money is --budgets."
    ] = None


@dataclass(frozen=True)
class Running:
    """Where the runs go, and where they are kept. Nothing here changes a result."""

    jobs: Annotated[int | None, Option("--jobs", "-j", help="Default: one per core.")] = None
    scheduler: Annotated[str | None, "A Dask scheduler's address."] = None
    store: Annotated[Path | None, "A folder that keeps finished runs, so that a rerun resumes."] = (
        None
    )
