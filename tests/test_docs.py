"""The manual's code runs, and its tables are what the product prints."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy
import pytest

import obm_baselines
import obm_gym
from obm_baselines.experiments.leaderboard import leaderboards
from obm_baselines.experiments.listings import catalog
from obm_baselines.experiments.plan import Settings
from obm_baselines.experiments.reports import as_markdown
from obm_baselines.experiments.sweep import Runner

ROOT = Path(__file__).parent.parent
PUBLIC = [(package, name) for package in (obm_gym, obm_baselines) for name in package.__all__]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def run(command, folder):
    arguments = shlex.split(command.replace("\\\n", "").partition("obm-gym ")[2], comments=True)
    program = [sys.executable, "-m", "obm_baselines.cli", *arguments]
    return subprocess.check_output(program, cwd=folder, encoding="utf-8")


def test_the_readmes_first_command_prints_its_table(tmp_path):
    command = blocks("README.md", "sh")[0]
    assert run(command, tmp_path).splitlines() == blocks("README.md", "text")[0].splitlines()


def test_the_tutorial_runs_and_ends_near_the_optimum(tmp_path, monkeypatch, capsys):
    pytest.importorskip("sb3_contrib")
    monkeypatch.chdir(tmp_path)
    program = "\n".join(blocks("docs/tutorial.md", "python"))
    exec(program, {"__name__": "__main__"})
    printed = capsys.readouterr().out.split()
    assert set(re.findall(r"# (\d\S*)$", program, re.M)) <= set(printed)
    board, regret, study = (run(command, tmp_path) for command in blocks("docs/tutorial.md", "sh"))
    assert float(re.search(r"tutorial.model +\S+ +exact +(\S+)", board)[1]) > 0.985
    assert "costliest" in regret
    assert (tmp_path / "regret.png").stat().st_size > 10_000
    assert re.search(r"mine +3 ", study) and (tmp_path / "study.pdf").exists()


def test_the_way_from_a_log_to_a_service(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("bids.csv").write_text(blocks("docs/serving.md", "text")[0])
    rng = numpy.random.default_rng(0)
    for day, count in (("monday", 300), ("tuesday", 280), ("wednesday", 330)):
        Path(f"{day}.txt").write_text("\n".join(rng.choice(["red shoes", "hats"], count)))
    _, judged = (run(command, tmp_path) for command in blocks("docs/serving.md", "sh"))
    scope = {}
    exec("\n".join(blocks("docs/serving.md", "python")), scope)
    assert f"{float(capsys.readouterr().out.split()[0]):.4f}" in judged
    assert scope["matcher"].steps == 1 and Path("spending.png").exists()


@pytest.fixture(scope="module")
def examples():
    scope = {"numpy": numpy, "__name__": __name__}
    for block in blocks("docs/instances.md", "python") + blocks("docs/agents.md", "python")[1:]:
        exec(block, scope)
    return scope


@pytest.mark.parametrize("name", ["Heaviest", "policy", "Patient", "LastHope"])
def test_the_examples_of_agents_play_well_and_legally(examples, name):
    score = obm_gym.evaluate(examples[name], "cycle:n=4", exact=True)
    assert (score.mean > 3, score.invalid_actions) == (True, 0)
    score = obm_gym.evaluate(examples[name], "magnolia:n=5,m=3", 50)
    assert (score.mean > 0, score.invalid_actions) == (True, 0)


@pytest.mark.parametrize(
    ("name", "weights", "arrivals", "matches"),
    [
        # The light edge is refused in the first half, and taken in the second.
        ("Patient", [[1, 0], [0, 4]], [0, 1, 1, 1], [0, 1]),
        ("Patient", [[1, 0], [0, 4]], [0, 1, 0, 1], [1, 1]),
        # The first arrival asked for ad 1, so the second takes ad 2.
        ("Stalest", [[1, 1, 0], [0, 1, 1]], [0, 1], [1, 0, 0, 1]),
        # Once ad 0 has gone, ad 1 is all that type 0 has, so type 1 takes ad 2.
        ("LastHope", [[1, 1, 0], [0, 1, 1]], [0, 1], [1, 0, 0, 1]),
    ],
)
def test_the_examples_of_turns_do_what_the_page_says(examples, name, weights, arrivals, matches):
    instance = obm_gym.Instance(weights, len(arrivals))
    assert obm_gym.evaluate(examples[name], instance, arrivals=arrivals).z.tolist() == matches


def test_the_example_of_registering_adds_its_rows(examples, registries):
    examples["register"]()
    settings = Settings(agents=["last-hope"], ceilings=["trivial"])
    (board,) = leaderboards([obm_gym.load_instance("cycle:n=4")], settings, Runner())
    exact = obm_gym.evaluate(examples["LastHope"], "cycle:n=4", exact=True).mean
    assert board["agents"][0]["share"] == pytest.approx(exact / 4)


@pytest.mark.parametrize("side", [0, 1], ids=["baselines", "ceilings"])
def test_the_tables_of_what_supports_what_are_those_of_the_records(side):
    assert as_markdown(catalog().tables[side]) in (ROOT / "docs/agents.md").read_text("utf-8")


@pytest.mark.parametrize(("package", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_a_public_name_is_in_the_reference_with_its_arguments_and_result(package, name):
    if name in ("train", "load_agent"):
        pytest.importorskip("sb3_contrib")
    if not callable(value := getattr(package, name)):
        assert name in ("__version__", "AGENT_NAMES")
        return
    assert f"::: {package.__name__}.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")
    text = inspect.getdoc(value)
    if inspect.isfunction(value):
        # A context manager and a function that returns None have no result to describe.
        result = str(inspect.signature(value).return_annotation)
        assert "Returns:" in text or result in ("None", "collections.abc.Iterator[None]")
        for argument in inspect.signature(value).parameters:
            assert re.search(rf"^ +\**{argument}:", text, re.M), argument
    elif not issubclass(value, BaseException | Warning):
        assert "Args:" in text or "Attributes:" in text


def test_the_page_on_wrong_forecasts_prints_what_it_says(capsys):
    program = "\n".join(blocks("docs/forecasts.md", "python"))
    exec(program, {})
    said = re.findall(r"\d+\.\d+|True", " ".join(re.findall(r"  # (.*)", program)))
    assert len(said) > 5
    assert set(said) <= set(capsys.readouterr().out.split())
