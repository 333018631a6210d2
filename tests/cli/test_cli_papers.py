"""The commands that take an agent to a paper: study, sampled regret, --trace and --together."""

import csv
import io
import json
from pathlib import Path

import pytest
import test_cli
from test_cli import HOSTILE, board, by_name

import obm_gym
from obm_baselines import load_results, make_agent
from oracles import WEIGHTED

run = test_cli.run
SHAPES = ["random:n=4,p=0.7,weights=uniform", "random:n=7,m=5,p=0.5,weights=uniform"]
AGENTS = """
def first(obs): return obs["action_mask"].argmax()
def idle(obs): return len(obs["available"])
"""


def test_study_groups_runs_and_writes_latex_and_a_plot(run):
    Path("runs.py").write_text(AGENTS)
    agents = ["--agent", "my_$=runs.py:first,runs.py:idle,greedy", "--agent", "ranking"]
    run(
        "study",
        *SHAPES,
        *agents,
        "--episodes",
        "40",
        "-o",
        "t.tex",
        "-o",
        "t.json",
        "--plot",
        "p.pdf",
    )
    result, latex = load_results("t.json"), Path("t.tex").read_text()
    greedy = obm_gym.evaluate(make_agent("greedy", SHAPES), SHAPES, 40).mean
    assert result["run_means"]["my_$"][1:] == [0, greedy]
    assert result["figures"][0]["mean"] == pytest.approx(sum(result["run_means"]["my_$"]) / 3)
    assert latex.count(r"\begin{tabular}") == latex.count(r"Each $\pm$ is half the width") == 2
    assert "2 graphs are too few" in latex
    assert r"my\_\$ & 3 &" in latex and Path("p.pdf").read_bytes().startswith(b"%PDF")
    assert "same name" in run("study", "--agent", "greedy", "--agent", "greedy", status=2).err
    assert "no model file" in run("study", "--agent", "a=runs/*.model", status=2).err


def test_regret_says_which_form_it_took(run):
    assert "an exact gap" in run("regret", "cycle:n=4").out
    printed = run("regret", "cycle:n=4", "--agent", "ranking", "--plot", "r.png").out
    assert "the reference, optimal" in printed and "depend on the episode so far" in printed
    large = "random:n=40,p=0.2,weights=uniform"
    asked = ["--against", "scarcity", "--episodes", "30", "--format", "json"]
    result = json.loads(run("regret", large, *asked).out)
    agents = [make_agent(name, large) for name in ("scarcity", "greedy")]
    assert result["gap"] == pytest.approx(obm_gym.compare(*agents, large, 30).difference)
    assert sum(result["by_ad"]) == pytest.approx(result["gap"]) and result["stderr"] > 0


def test_regret_falls_back_on_the_strongest_baseline(run, monkeypatch):
    monkeypatch.setattr("obm_baselines.experiments.regrets.SECONDS", 0.2)
    printed = run("regret", "product:n=40,noise=0.3,horizon=80").out
    assert "out of reach" in printed and "a sampled gap" in printed
    assert "the reference, greedy" not in printed and "These are the largest" in printed


@pytest.mark.parametrize("replay", [[], ["--replay", "log.csv"]])
def test_a_traces_total_is_the_score(run, replay):
    WEIGHTED.replace(ad_labels=HOSTILE, capacities=2).save("graph.obm")
    Path("log.csv").write_text("impression\n0\n2\n1\n1\n0\n")
    files = ["--trace", "t.csv", "--trace", "t.svg", "--format", "json", "--ceilings", "offline"]
    scores = board(run("bench", "graph.obm", "--agents", "greedy,ranking", *replay, *files))
    rows = list(csv.DictReader(io.StringIO(Path("t.csv").read_text())))
    for name, score in by_name(scores["agents"]).items():
        total = sum(float(row["reward"]) for row in rows if row["agent"] == name)
        assert total == pytest.approx(score["mean"] * score["episodes"]) and total > 0
    assert "'=1+1" in {row["ad"] for row in rows} and "\x1b" not in Path("t.svg").read_text()
    assert all(row["left"] == "" for row in rows if not row["ad"])
    assert "one instance" in run("bench", *SHAPES, "--trace", "t.csv", status=2).err


@pytest.mark.parametrize("arrivals", [[], ["--arrivals", "shuffled"]])
def test_bench_scores_shapes_together(run, arrivals, monkeypatch):
    monkeypatch.setattr("obm_baselines.experiments.plan.CANDIDATES", ("scarcity",))
    asked = ["--agents", "greedy", "--ceilings", "optimum,offline", "--format", "json"]
    found = board(run("bench", *SHAPES, "--together", *asked, *arrivals))
    best = [obm_gym.optimum(each, arrivals=(arrivals or [None])[-1]).value for each in SHAPES]
    assert by_name(found["ceilings"])["optimum"]["by_member"] == pytest.approx(best)


def test_a_trace_is_of_the_agent_that_the_budget_made(run, monkeypatch):
    traced, trace = [], obm_gym.trace
    monkeypatch.setattr(obm_gym, "trace", lambda *a, **k: traced.append(a[0]) or trace(*a, **k))
    run("bench", "--agents", "subgraph", "--budget", "0", "--ceilings", "none", "--trace", "t.csv")
    assert "budget=0" in traced[0].fingerprint
