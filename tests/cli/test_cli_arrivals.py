"""The commands, where what arrives is not the forecast."""

import csv
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import test_cli
from PIL import Image
from test_cli import board, by_name

import obm_gym
from obm_baselines import load_results, make_agent
from obm_baselines.experiments import plan
from obm_baselines.experiments.leaderboard import leaderboards
from obm_baselines.experiments.plan import TOLD, Plan, Settings
from obm_baselines.experiments.sweep import Runner
from obm_gym import Ceiling, IndependentArrivals, MarkovArrivals, ShuffledArrivals, load_instance
from obm_gym.evaluation import exact
from oracles import WEIGHTED, brute_optimum

run = test_cli.run
SMALL = "product:n=4,m=2,noise=0.3,capacities=2,horizon=8,skew=1,seed=3"
TILTED = IndependentArrivals([0.6, 0.1, 0.3])
MARKOV = MarkovArrivals([[0.6, 0.1, 0.3], [0, 0.7, 0.3]], [[0.8, 0.2], [0.1, 0.9]])
QUICK = ["--agents", "greedy", "--ceilings", "offline", "--no-truth", "--episodes", "20"]


@pytest.fixture(autouse=True)
def quick_candidates(monkeypatch):
    monkeypatch.setattr(plan, "CANDIDATES", ("scarcity", "resolve"))


def scored(problem, arrivals, **settings):
    return leaderboards([(problem, arrivals)], Settings(**settings), Runner(1))[0]


@pytest.mark.parametrize(
    ("arrivals", "best", "kind", "greedy"),
    [
        (TILTED, 5.982, "exact", 5.9022),
        (ShuffledArrivals([0, 1, 1, 2]), 7, "exact", 6),
        (MARKOV, 4.7767968, "proven", 4.658692),
    ],
)
def test_scores_and_optima_are_those_of_brute_force(arrivals, best, kind, greedy):
    found = scored(WEIGHTED, arrivals, agents=["greedy"], ceilings=["optimum"], truth=False)
    (row,), (ceiling,) = found["agents"], found["ceilings"]
    assert (row["kind"], row["mean"]) == ("exact", pytest.approx(greedy))
    assert (ceiling["kind"], ceiling["value"]) == (kind, pytest.approx(best))
    assert row["share"] == pytest.approx(greedy / best)
    assert found["gap"]["low"] == pytest.approx(best if kind == "exact" else greedy)


def test_only_valid_ceilings_get_rows(registries):
    def heaviest(instance):
        return Ceiling(value=instance.law.expected() @ instance.heaviest_edges, kind="proven")

    obm_gym.register_ceiling("heaviest", heaviest)
    for arrivals, valid in [
        ("shift:sigma=1", {"offline"}),
        (obm_gym.RecordedArrivals([[0, 1]]), {"offline"}),
        *((each, {"offline", "optimum"}) for each in ("shuffled", "sorted", "bursts")),
    ]:
        made = Plan(WEIGHTED, Settings(ceilings=["all"]), arrivals=arrivals)
        assert {row.name for row in made.rows if row.side == "ceiling"} == valid
        assert {"lp", "dynamic", "heaviest"} <= {entry["name"] for entry in made.left_out}

    # The agent `cover` solves the LP of the forecast, which is no ceiling here.
    arrivals = IndependentArrivals([0.1, 0.1, 0.8])
    found = scored(WEIGHTED, arrivals, agents=["cover"], ceilings=["lp", "heaviest"], truth=False)
    values = {row["name"]: row["value"] for row in found["ceilings"]}
    assert values["heaviest"] == pytest.approx(4 * (0.1 * 4 + 0.1 * 2 + 0.8))
    truth = WEIGHTED.replace(probabilities=arrivals.probabilities)
    assert values["lp"] == pytest.approx(obm_gym.lp_bound(truth).value)
    assert values["lp"] != pytest.approx(obm_gym.lp_bound(WEIGHTED).value)


def test_sizes_follow_the_true_length():
    def cost(arrivals):
        settings = Settings(agents=["ranking"], ceilings=["offline"], episodes=100, truth=False)
        rows = Plan(load_instance("cycle:n=300"), settings, arrivals=arrivals).rows
        return np.array([row.cost for row in rows])

    assert (cost("volume:ratio=100") > 30 * cost(None)).all()


def test_the_truth_is_left_out_if_it_alone_takes_too_long():
    def made(**more):
        settings = Settings(agents=[], ceilings=[], minutes=1e-5, **more)
        return Plan(WEIGHTED, settings, arrivals="shift")

    assert (made().rows, made().left_out[0]["name"]) == ([], TOLD)
    assert made(truth=True).has(TOLD, "scarcity")


def test_the_row_told_the_truth_is_paired_and_sets_no_end_of_the_gap(monkeypatch):
    monkeypatch.setattr(plan, "CANDIDATES", ("greedy", "optimal"))
    found = scored(WEIGHTED, TILTED, agents=["optimal"], ceilings=["lp"])
    real, told = found["agents"]
    assert (told["name"], told["baseline"]) == (TOLD, "optimal")
    assert told["mean"] == pytest.approx(5.982)
    assert told["kept"] == pytest.approx(real["mean"] / 5.982)
    assert found["gap"]["low"] == real["mean"] < told["mean"]


@pytest.mark.parametrize("arrivals", ["bursts:length=3", "shuffled"])
@pytest.mark.parametrize("spec", [SMALL, SMALL.replace("seed=3", "seed=3..5")])
def test_it_is_told_each_episodes_own_counts(monkeypatch, spec, arrivals):
    monkeypatch.setattr(plan, "CANDIDATES", ("optimal",))
    problem = obm_gym.load_family(spec) if ".." in spec else load_instance(spec)
    family = list(problem) if ".." in spec else [problem]
    (told,) = scored(problem, arrivals, agents=[], ceilings=["offline"], episodes=12)["agents"]
    offline, rewards = obm_gym.offline_bound(problem, 12, arrivals=arrivals), []
    for k, types in enumerate(obm_gym.sample_arrivals(problem, 12, arrivals=arrivals)):
        member = family[0 if offline.members is None else offline.members[k]]
        truth = member.replace(probabilities=np.bincount(types, minlength=4) / 8)
        rewards.append(obm_gym.evaluate(make_agent("optimal", truth), truth, arrivals=types).mean)
    assert told["mean"] == pytest.approx(np.mean(rewards))
    assert told["offline_share"] == pytest.approx(np.mean(rewards) / offline.value)
    assert "not the order" in told["told"]


def test_a_fixed_order_is_played_once_unless_the_agent_is_randomized(run):
    rows = ["--agents", "greedy,min-degree,ranking", "--ceilings", "optimum,offline", "--no-truth"]
    found = board(
        run("bench", "triangular:n=40", "--arrivals", "sorted:by=degree", *rows, "--format", "json")
    )
    agents = by_name(found["agents"])
    assert (agents["greedy"]["kind"], agents["greedy"]["share"]) == ("exact", 0.5)
    assert agents["min-degree"]["episodes"] == 1
    expected = (1 - 1 / np.e) + (1 - 2 / np.e) / 40
    assert abs(agents["ranking"]["share"] - expected) < 4 * agents["ranking"]["share_stderr"] < 0.01
    assert agents["ranking"]["offline_share"] == pytest.approx(agents["ranking"]["share"])
    assert found["forecast_error"] == pytest.approx(0.5)  # each half has only half of the types


def test_a_baseline_that_has_a_memory_only_at_this_size_plays_a_fixed_order_once():
    instance = load_instance("triangular:n=20,budgets=100,horizon=2000")
    assert make_agent("learned", instance).kind == "history"
    rows = {"agents": ["learned", "greedy"], "ceilings": ["offline"], "truth": False}
    found = scored(instance, "sorted:by=degree", **rows)
    agents = by_name(found["agents"])
    assert (agents["learned"]["episodes"], agents["greedy"]["mean"]) == (1, 1000)
    assert (found["gap"]["high"], found["gap"]["confidence"]) == (pytest.approx(2000), 1)


def test_results_and_cells_record_the_process_and_shares_are_drawn(run):
    files = ["-o", "out.json", "-o", "out.csv", "--store", "cells", "--plot", "shares.svg"]
    rows = ["--agents", "scarcity", "--ceilings", "none", "--episodes", "30"]
    printed = run("bench", SMALL, "--arrivals", "shift:sigma=0,2", *rows, *files)
    specs, boards = ["shift:sigma=0", "shift:sigma=2"], load_results("out.json")["results"]
    assert [each["arrivals"] for each in boards] == specs
    for spec, each in zip(specs, boards, strict=True):
        own = obm_gym.offline_ratios(make_agent("scarcity", SMALL), SMALL, 30, arrivals=spec)
        assert each["agents"][0]["offline_share"] == own.ratio_of_means
        assert f"What really arrives: {spec}" in printed.out
    assert boards[0]["forecast_error"] < boards[1]["forecast_error"]
    with open("out.csv") as file:
        assert {row["arrivals"] for row in csv.DictReader(file)} == set(specs)
    assert len(list(Path("cells").iterdir())) == 2 * 4
    assert all(word in Path("shares.svg").read_text() for word in ("sigma", "scarcity", TOLD))
    assert "no real agent" in printed.out


def test_a_suite_plays_its_pairs_unless_arrivals_are_given(run):
    def processes(*more):
        printed = run("bench", "--suite", "shift-v1", *QUICK, "--format", "json", *more)
        return {b["instance"]["name"]: b["arrivals"] for b in json.loads(printed.out)["results"]}

    pairs = obm_gym.suite("shift-v1", arrivals=True)
    assert processes("--plot", "suite.svg") == {name: own for name, (_, own) in pairs.items()}
    assert "total variation" in Path("suite.svg").read_text()
    assert processes("--arrivals", "shuffled") == dict.fromkeys(pairs, "shuffled")


def test_solve_regret_and_render_take_arrivals(run):
    WEIGHTED.save("w.obm")
    longer, best = (
        ["w.obm", "--arrivals", "volume:ratio=1.5"],
        brute_optimum(WEIGHTED.replace(horizon=6)),
    )
    assert f"is {best:.6f}, exactly" in run("solve", *longer, "--ceilings", "optimum").out
    result = json.loads(run("regret", *longer, "--format", "json").out)
    assert (result["optimum"], len(result["by_step"])) == (pytest.approx(best), 6)
    assert "only a ceiling" in run("regret", "w.obm", "--arrivals", "bursts:length=2").out
    run("render", *longer)
    assert Image.open("episode.gif").n_frames == 7


def test_a_replay_can_hide_its_length_and_scale_the_supply(run):
    Path("graph.csv").write_text("impression,ad,weight\nlow,a,1\nhigh,a,9\n")
    Path("log.txt").write_text("low\nlow\n")
    common = [
        "bench",
        "graph.csv",
        "--replay",
        "log.txt",
        "--agents",
        "optimal",
        "--format",
        "json",
    ]
    assert board(run(*common))["agents"][0]["mean"] == 1
    hidden = board(run(*common, "--horizon", "9", "--hide-length", "--truth"))
    assert hidden["instance"]["horizon"] == 9
    assert [row["mean"] for row in hidden["agents"]] == [0, 1]  # it waits for a high one in vain
    for supply in ("--capacities", "--budgets"):
        scaled = board(run(*common, supply, "4", "--scale-supply", "0.25"))
        assert scaled["ceilings"][0]["value"] == pytest.approx(1)


def test_adwords_in_halves(run, public_graph):
    queries = public_graph("adwords/queries.txt").read_text().splitlines(keepends=True)
    Path("first.txt").write_text("".join(queries[:11972]))
    Path("second.txt").write_text("".join(queries[11972:]))
    flags = "--budgets Budget --log first.txt --horizon 11972 --replay second.txt --hide-length"
    flags += " --scale-supply 0.5 --agents greedy,msvv --format json"
    found = board(run("bench", str(public_graph("adwords/bidder_dataset.csv")), *flags.split()))
    assert [row["mean"] for row in found["agents"]] == pytest.approx([8833.4, 8365.6])
    assert found["ceilings"][0]["value"] == pytest.approx(8924.3, abs=0.05)


def test_worst_prints_and_draws_the_sequence(run):
    WEIGHTED.replace(impression_labels=["red", "=green", "blue"]).save("w.obm")
    printed = run("worst", "w.obm", "-o", "out.json", "-o", "out.csv", "--plot", "worst.gif")
    result = load_results("out.json")
    assert (result["ratio"], result["exact"]) == (pytest.approx(3 / 7), True)
    assert "0.4286 of the offline optimum" in printed.out
    assert "Every sequence was covered" in printed.out
    assert "greedy earned 3" in printed.err
    assert Image.open("worst.gif").n_frames == 5
    runs = [label for label, _ in itertools.groupby(result["sequence"])]
    assert re.findall(r"^ *\d(?: to \d)?  (\S+)$", printed.out, re.M) == runs
    assert "'=green" in Path("out.csv").read_text()

    Path("log.txt").write_text("red\nblue\nblue\n")
    for types in ("red,blue,blue", "log.txt"):
        result = json.loads(run("worst", "w.obm", "--types", types, "--format", "json").out)
        assert sorted(result["sequence"]) == ["blue", "blue", "red"]
    searched = run("worst", "triangular:n=12", "--agent", "ranking", "--time-limit", "0.1").out
    assert re.search(r"0\.\d+ ± 0\.\d+ .*\n.*may exist", searched)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bench --arrivals shfit", "Did you mean 'shift'"),
        ("bench --arrivals shift:sigma=1,x", "finite number"),
        ("bench --arrivals shift --ceilings lp", "not valid for these arrivals"),
        ("bench --arrivals shift --exact", "Exact figures need"),
        ("bench --plot shares.png", "needs a wrong forecast"),
        ("bench --arrivals shift --plot shares.gif", "suffix"),
        ("bench --hide-length", "need --replay"),
        ("bench --replay log.txt --arrivals shift", "no --arrivals"),
        ("bench --replay log.txt --scale-supply 0.5", "one use"),
        ("solve --arrivals tilt --z z.csv", "Leave out --arrivals"),
        ("regret --arrivals shaft", "Did you mean"),
        ("render --arrivals volume:ratio=0.5 --step 6 -o a.png", "from 1 to 5"),
        ("worst --types 0,nobody", "nobody"),
        ("worst --plot worst.pdf", "suffix"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, cause):
    Path("log.txt").write_text("0\n1\n")
    printed = run(*arguments.split(), status=2)
    assert cause in printed.err.splitlines()[-1]
    assert not printed.out


def test_large_budgets_are_known_to_be_too_many_without_a_count(monkeypatch):
    monkeypatch.delattr(exact, "_levels_by_matches")
    spec = "random:n=100,m=50,p=0.1,weights=uniform,budgets=20000,horizon=3000000"
    assert exact.exact_decisions(load_instance(spec)) > exact.MAX_DECISIONS
