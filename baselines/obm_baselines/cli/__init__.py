"""The obm-gym command. Its modules import the library only when they run, so --help is quick."""

import sys
from importlib import metadata
from typing import Annotated

import typer

from obm_baselines.cli.commands import bench, info, list_methods, render, reproduce, solve, worst
from obm_baselines.cli.deferred import console
from obm_baselines.cli.learning import train
from obm_baselines.cli.options import expand
from obm_baselines.cli.studies import regret, study

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (bench, solve, train, study, regret, worst, render, reproduce, info):
    app.command()(expand(_command))
app.command("list")(expand(list_methods))


def _print_version(asked: bool) -> None:
    if asked:
        print(metadata.version("obm-gym"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Online bipartite matching: score agents against the best possible."""


def main() -> None:
    """Run the command. Bad input ends it with one message and status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="obm-gym")
    except (ValueError, OSError, MemoryError) as error:
        console.say(f"Error: {str(error) or 'out of memory.'}")
        sys.exit(2)
