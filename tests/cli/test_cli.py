import csv
import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import obm_baselines
import obm_gym
from obm_baselines import AGENT_NAMES, load_results
from obm_baselines.cli import main
from obm_baselines.experiments.plan import Plan, Settings
from obm_baselines.experiments.players import load_player
from obm_baselines.experiments.sweep import Runner
from obm_gym import Instance, load_instance
from obm_gym.ceilings.polyhedral.solver import LinearProgram, SolverError
from obm_gym.intervals import Estimate
from oracles import SAMPLES, WEIGHTED

FEW = ["--agents", "greedy", "--ceilings", "offline", "--episodes", "20"]
HOSTILE = ["=1+1", "[red]$\\frac{$_*", "\x1b[2J|<b>&"]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["obm-gym", *arguments])
        with pytest.raises(SystemExit) as end:
            main()
        printed = capsys.readouterr()
        assert end.value.code == status, printed.err
        return printed

    return command


def board(printed):
    return json.loads(printed.out)["results"][0]


def by_name(rows):
    return {row["name"]: row for row in rows}


def test_the_default_leaderboard(run):
    printed = run("bench", "-o", "result.json", "-o", "result.csv")
    assert "10 types, 10 ads, 20 edges, unweighted" in printed.err
    assert "The optimum is 7.885580, exactly." in printed.out
    result = load_results("result.json")["results"][0]
    agents, ceilings = by_name(result["agents"]), by_name(result["ceilings"])
    assert set(agents) == set(AGENT_NAMES)
    assert agents["greedy"]["share"] == pytest.approx(7.771239251 / 7.88557992)
    assert agents["ranking"]["stderr"] > 0
    assert [ceilings[n]["kind"] for n in ("optimum", "lp", "offline")] == [
        "exact",
        "proven",
        "sampled",
    ]
    assert ceilings["left-star"]["value"] == pytest.approx(9.152226)
    rows = list(csv.DictReader(io.StringIO(Path("result.csv").read_text())))
    assert float(rows[0]["value"]) == agents["optimal"]["mean"]


def test_the_interval_holds_the_optimum_and_several_instances_get_a_summary(run):
    rows = ["--agents", "scarcity,ranking", "--ceilings", "offline,dynamic"]
    printed = run("bench", "cycle:n=100", "cycle:n=6", *rows, "-o", "out.json")
    gap = load_results("out.json")["results"][0]["gap"]
    assert gap["low"] < 75.81342416 < gap["high"]
    assert (gap["agent"], gap["ceiling"]) == ("scarcity", "offline")
    assert "with 95% confidence" in printed.out
    assert "Share of the tightest ceiling" in printed.out


def test_a_large_instance_leaves_rows_out_and_says_how_to_ask(run):
    plan = Plan(load_instance("random:n=30000,p=0.0003"), Settings(), [])
    assert plan.has("agent", "ranking")
    assert {"optimum", "dynamic", "right-star"} <= {entry["name"] for entry in plan.left_out}
    printed = run("bench", "random:n=40,p=0.2", "--minutes", "0.001")
    assert "Ask with --agents all --ceilings all" in printed.out
    assert "exact DP is too large" in printed.out


def test_a_users_agent_is_scored_and_never_stale(tmp_path):
    def score():
        arguments = ["bench", "--agent", "mine:act", *FEW, "--store", "cells", "--format", "json"]
        done = subprocess.run(
            [sys.executable, "-B", "-m", "obm_baselines.cli", *arguments],
            cwd=tmp_path,
            capture_output=True,
            check=True,
        )
        agents = by_name(json.loads(done.stdout)["results"][0]["agents"])
        return agents["mine:act"]["mean"] / agents["greedy"]["mean"], b"thinking" in done.stderr

    source = (
        "def act(obs):\n    print('thinking')\n"
        "    return obs['action_mask'].argmax() if open('mood').read() == {!r} else 10\n"
    )
    (tmp_path / "mine.py").write_text(source.format("keen"))
    (tmp_path / "mood").write_text("keen")
    assert [score(), score()] == [(1, True), (1, False)]
    (tmp_path / "mood").write_text("idle")
    assert score() == (0, True)
    (tmp_path / "mine.py").write_text(source.format("idle"))
    assert score() == (1, True)


def test_an_agents_digest_follows_the_data_that_it_holds(run):
    pandas = pytest.importorskip("pandas")
    Path("holder.py").write_text("table = None\ndef act(obs): return table.iloc[0, 0]")
    digests = []
    for action in (0, 0, 1):
        sys.modules[load_player("holder:act", WEIGHTED).agent.__module__].table = pandas.DataFrame(
            [[action]]
        )
        digests.append(load_player("holder:act", WEIGHTED).digest)
    assert digests[0] == digests[1] != digests[2]


def test_classes_and_factories_are_given_the_instance(run):
    Path("makers.py").write_text(
        "class Idle:\n    def __init__(self, problem): self.m = problem.n_ads\n"
        "    def act(self, obs): return self.m\n"
        "def make(instance): return lambda obs: 0\n"
        "def broken(obs): return 1 / 0\n"
    )
    both = ["--agent", "makers:Idle", "--agent", "makers.py:make"]
    printed = run("bench", *both, *FEW, "-o", "out.json")
    assert by_name(load_results("out.json")["results"][0]["agents"])["makers:Idle"]["mean"] == 0
    assert "makers.py:make took" in printed.out
    assert (
        "line 5: ZeroDivisionError" in run("bench", "--agent", "makers:broken", *FEW, status=2).err
    )


def test_a_log_is_replayed_beside_its_offline_optimum(run):
    Path("graph.csv").write_text("impression,ad\nwide,a\nwide,b\nnarrow,a\n")
    Path("log.txt").write_text("wide\nnarrow\nnarrow\nwide\nwide\n")
    arguments = ["bench", "graph.csv", "--replay", "log.txt", "--agents", "greedy,scarcity"]
    printed = run(*arguments, "--horizon", "2", "--format", "json")
    result = board(printed)
    assert [(a["name"], a["mean"]) for a in result["agents"]] == [("scarcity", 2), ("greedy", 1.5)]
    assert [(c["name"], c["value"]) for c in result["ceilings"]] == [("offline", 2)]
    assert "leaving out the last 1" in printed.err
    assert board(run(*arguments, "--format", "json"))["instance"]["horizon"] == 5


def test_a_replay_is_repeated_for_randomized_agents_alone(run):
    Path("graph.csv").write_text("impression,ad\nwide,a\nwide,b\nnarrow,a\n")
    Path("log.txt").write_text("wide\nnarrow\n")
    Path("first.py").write_text("def act(obs): return obs['action_mask'].argmax()")
    arguments = ["bench", "graph.csv", "--replay", "log.txt", "--format", "json"]
    result = board(run(*arguments, "--episodes", "400", "--agent", "first:act"))
    agents = by_name(result["agents"])
    repeated = {name for name, row in agents.items() if row["episodes"] == 400}
    assert repeated == {"random", "ranking", "swor", "poisson-ocs", "first:act"}
    assert {agents[name]["episodes"] for name in agents.keys() - repeated} == {1}
    ranking = agents["ranking"]  # earns 1 or 2, as a fair coin falls
    assert ranking["stderr"] == pytest.approx(0.5 / 20, rel=0.05)
    assert abs(ranking["mean"] - 1.5) < 4 * ranking["stderr"]
    assert ranking["share"] == pytest.approx(ranking["mean"] / 2)
    assert ranking["share_stderr"] == pytest.approx(ranking["stderr"] / 2)
    assert ranking["worst_ratio"] == 0.5

    # Two episodes, whose offline optima are 2 and 1. An odd count is rounded up to whole passes.
    Path("log.txt").write_text("wide\nnarrow\nnarrow\nnarrow\n")
    result = board(run(*arguments, "--horizon", "2", "--episodes", "399", "--agents", "ranking"))
    (ranking,) = result["agents"]
    assert ranking["episodes"] == 400
    assert ranking["offline_share"] == pytest.approx(ranking["mean"] / 1.5)
    assert ranking["mean_of_ratios"] == pytest.approx((0.75 + 1) / 2, abs=0.04)


@pytest.mark.parametrize(
    ("spec", "folded"),
    [
        ("cycle:n=4", {"balance", "msvv", "mirror-descent"}),
        ("magnolia:n=4,m=3,seed=0..2", {"msvv", "mirror-descent"}),
        ("cycle:n=4,capacities=9", set()),  # all four tie here, by different rules
    ],
)
def test_rules_that_are_greedy_by_construction_share_its_printed_row(run, spec, folded):
    rules = {"greedy", "balance", "msvv", "mirror-descent"}
    arguments = ["bench", spec, "--ceilings", "none", "--episodes", "50"]
    for more in (["--summary"], ["--format", "markdown"], ["-o", "out.json", "-o", "out.csv"]):
        printed = run(*arguments, "--agents", ",".join(rules), *more).out
        assert rules & {line.strip("| ").split(" ")[0] for line in printed.splitlines()} == (
            rules - folded
        )
        assert all(name in printed for name in rules)
    agents = by_name(load_results("out.json")["results"][0]["agents"])
    assert {agents[name]["mean"] for name in folded} <= {agents["greedy"]["mean"]}
    assert len(agents) == len(Path("out.csv").read_text().splitlines()) - 1 == 4
    assert re.search("^msvv ", run(*arguments, "--agents", "msvv").out, re.M)


@pytest.mark.parametrize(
    "arguments",
    [
        "bench random:n=100,m=50,p=0.1,weights=uniform,budgets=20000,horizon=3000000",
        "solve random:n=100,m=50,p=0.1,weights=uniform,budgets=20000,horizon=3000000",
        "bench random:n=1000,p=0.01 --episodes 10000000 --agents greedy --ceilings none",
    ],
)
def test_a_plan_beyond_its_allowance_is_announced_before_the_work(run, monkeypatch, arguments):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "run", interrupt)
    assert re.search(
        r"Warning: .* times the 1 .*--episodes", run(*arguments.split(), status=130).err
    )
    assert "Warning" not in run(arguments.split()[0], "random:n=100,p=0.1", status=130).err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_failed_write_of_the_table_names_standard_output():
    with open("/dev/full", "w") as full:
        program = [sys.executable, "-m", "obm_baselines.cli", "info"]
        done = subprocess.run(program, stdout=full, stderr=subprocess.PIPE, text=True)
    assert "Error: [Errno 28] No space left on device: 'standard output'" in done.stderr


def test_a_caveat_stands_once_under_a_leaderboard(run, monkeypatch):
    monkeypatch.setattr(Estimate, "caveat", "Too few graphs.")
    for more in ([], ["--summary"], ["--format", "latex"]):
        assert run("bench", "cycle:n=3", *FEW, *more).out.count("Too few graphs.") == 1


def test_solve_writes_a_primal_and_a_dual_of_equal_value(run):
    WEIGHTED.save("w.obm")
    printed = run("solve", "w.obm", "--cuts", "subgraph", "--z", "z.csv", "--prices", "p.csv")
    assert "The optimum is 5.359500" in printed.out
    for path, one, other in (("z.csv", "weight", "z"), ("p.csv", "limit", "price")):
        rows = csv.DictReader(io.StringIO(Path(path).read_text()))
        assert sum(float(row[one]) * float(row[other]) for row in rows) == pytest.approx(5.6153)


def test_solve_shows_the_lp_that_cuts_names(run):
    asked = ("--cuts", "left-star,edge", "--ceilings", "none", "--format", "json")
    (row,) = board(run("solve", *asked))["ceilings"]
    assert (row["name"], row["value"]) == ("left-star", pytest.approx(9.152226))


def test_the_seed_repeats_a_users_random_agent(run):
    Path("coin.py").write_text(
        "import numpy\n"
        "def act(obs):\n"
        "    return numpy.random.choice(obs['action_mask'].nonzero()[0])\n"
    )
    command = ("bench", "--agents", "coin:act", "--ceilings", "none", "--episodes", "300")
    first, second = (run(*command, "--summary").out for _ in range(2))
    assert first == second
    assert "Mean reward" in first


def test_a_replay_says_what_it_assumed_of_the_log(run):
    Path("log.csv").write_text("0\n3\n1\n")
    printed = run("bench", "--replay", "log.csv", "--agents", "greedy")
    assert "'0' is the first arrival" in printed.err


def test_training_keeps_a_copy_of_the_model_that_it_replaces(run):
    pytest.importorskip("stable_baselines3")
    Path("old.model").write_text("an earlier model")
    run("train", "cycle:n=3", "--timesteps", "0", "--save", "old.model", "--minutes", "0.01")
    assert Path("old.model.bak").read_text() == "an earlier model"


def test_regret_prints_and_draws(run):
    result = json.loads(run("regret", "--plot", "regret.png", "--format", "json").out)
    assert sum(result["by_step"]) == pytest.approx(7.88557992 - 7.771239251)
    assert Image.open("regret.png").width > 500


def test_render_writes_a_frame_for_each_step(run):
    run("render")
    run("render", "random:n=100,p=0.05", "-o", "moment.png", "--step", "40")
    assert (Image.open("episode.gif").n_frames, Image.open("moment.png").format) == (11, "PNG")


def test_train_ends_with_a_leaderboard_a_curve_and_a_model_for_bench(run):
    pytest.importorskip("sb3_contrib")
    Path("agent.model").write_text("an earlier run's")
    arguments = ["random:n=6,p=0.4", "--family", "3", "--timesteps", "3000", "--format", "json"]
    agents = by_name(board(run("train", *arguments))["agents"])
    assert {"trained", "learned", "untrained", "ranking"} <= set(agents)
    assert Image.open("agent-2-curve.png").width > 500
    assert Path("agent.model").read_text() == "an earlier run's"
    again = run("bench", arguments[0], "--agents", "agent-2.model", "--format", "json")
    assert board(again)["agents"][0]["mean"] == agents["trained"]["mean"]


def test_labels_and_names_stay_text(run):
    instance = Instance(WEIGHTED.weights, 4, impression_labels=HOSTILE, ad_labels=HOSTILE)
    instance.replace(name="=".join(HOSTILE)).save("x.obm")
    outputs = [part for suffix in ("csv", "md", "tex") for part in ("-o", f"out.{suffix}")]
    printed = run("regret", "x.obm", "--plot", "plot.svg", *outputs)
    run("solve", "x.obm", "--z", "z.csv", "--prices", "p.csv")
    assert "\x1b" not in printed.out + printed.err
    assert HOSTILE[1] in printed.out
    for path in ("out.csv", "z.csv", "p.csv"):
        cells = [cell for row in csv.reader(io.StringIO(Path(path).read_text())) for cell in row]
        assert "'=1+1" in cells
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    assert r"\[red\]\$\\frac{\$\_\*" in Path("out.md").read_text()
    assert r"{[}red{]}\$\textbackslash{}frac\{\$\_{*}" in Path("out.tex").read_text()
    assert HOSTILE[1] in Path("plot.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bench cylce:n=3", "Unknown instance family"),
        ("bench missing.csv", "missing.csv"),
        ("bench --agent gredy", "Did you mean 'greedy'"),
        ("bench --agent nowhere:act", "No module named 'nowhere'"),
        ("bench --ceilings best", "Unknown ceiling"),
        ("bench --episodes 0", "at least 1"),
        ("bench --format yaml", "Unknown format"),
        ("bench --suite huge", "Unknown suite"),
        ("bench -o no/out.json", "does not exist"),
        ("bench random:n=100,p=0.1 --agents optimal", "too large"),
        ("bench random:n=900000000,p=0.5", "limit"),
        ("bench cycle:n=30 --exact", "states to score exactly"),
        ("solve --cuts star", "Unknown cut"),
        ("solve graph.csv --z graph.csv", "also an input"),
        ("regret --against nosuch", "Unknown agent"),
        ("render -o film.avi", "suffix"),
        ("reproduce --plot no/figure.png", "does not exist"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, cause):
    Path("graph.csv").write_text("impression,ad\na,b\n")
    printed = run(*arguments.split(), status=2)
    assert cause in printed.err.splitlines()[-1]
    assert not printed.out


def test_help_loads_no_heavy_library():
    program = (
        "import sys; from obm_baselines.cli import app; app(['--help'], standalone_mode=False);"
        "print({'numpy', 'gymnasium', 'obm_gym'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("set()\n")


def test_a_family_is_one_column_and_its_shares_pair_by_graph(run):
    family = "random:n=5,m=4,p=0.5,weights=uniform,seed=0..19"
    rows = ["--agents", "optimal,greedy,ranking", "--ceilings", "optimum,offline,lp"]
    printed = run("bench", family, "cycle:n=4", *rows, "-o", "out.json", "-o", "out.csv")
    assert re.search(rf"agent +{re.escape(family)} +cycle:n=4\n", printed.out)
    result = load_results("out.json")["results"][0]
    agents, best = by_name(result["agents"]), obm_gym.optimum(family)
    assert [result["gap"]["low"], agents["optimal"]["mean"]] == pytest.approx([best.value] * 2)
    assert agents["optimal"]["stderr"] == pytest.approx(best.stderr)
    assert (agents["optimal"]["share"], agents["optimal"]["share_stderr"]) == pytest.approx((1, 0))
    assert 0 < agents["ranking"]["share_stderr"] < 0.5 * agents["ranking"]["stderr"] / best.value


def test_a_users_agent_is_scored_as_the_baselines_are(run):
    Path("three.py").write_text(
        "import obm_gym\n"
        "def plain(obs): return obs['action_mask'].argmax()\n"
        "batch = obm_gym.BatchPolicy(lambda obs: obs['action_mask'].argmax(axis=1))\n"
        "calls = []\n"
        "def counting(obs):\n"
        "    calls.append(1)\n"
        "    return plain(obs) if len(calls) % 3 else 3\n"
    )
    own = [part for name in ("plain", "batch", "counting") for part in ("--agent", f"three:{name}")]
    printed = run("bench", "cycle:n=3", "--agents", "greedy,ranking", *own, "-o", "out.json")
    agents = by_name(load_results("out.json")["results"][0]["agents"])
    for name in ("three:plain", "three:batch"):
        assert (agents[name]["kind"], agents[name]["mean"]) == ("exact", agents["greedy"]["mean"])
    assert agents["three:counting"]["episodes"] == agents["ranking"]["episodes"]
    assert agents["three:counting"]["mean"] == 2  # its count was not upset
    assert "three:counting is sampled, because" in printed.out
    assert [agents[name]["knows"] for name in ("greedy", "three:plain")] == ["nothing", None]


def test_the_ratios_of_the_literature_are_shown_on_request(run):
    printed = run("bench", "--agents", "greedy", "--ceilings", "none", "--ratios", "-o", "out.json")
    (row,) = load_results("out.json")["results"][0]["agents"]
    greedy = obm_baselines.make_agent("greedy", "cycle:n=10")
    expected = obm_gym.offline_ratios(greedy, "cycle:n=10")
    assert (row["mean_of_ratios"], row["worst_ratio"]) == (
        expected.mean_of_ratios,
        expected.worst_ratio,
    )
    assert "worst ratio" in printed.out


def test_a_solver_that_fails_costs_its_own_rows_alone(run, monkeypatch):
    def fail(*_):
        raise SolverError("HiGHS gave up.")

    monkeypatch.setattr(LinearProgram, "solve", fail)
    printed = run("bench", "cycle:n=4", "--episodes", "20")
    assert re.search(r"Left out: .*cover.*HiGHS gave up", printed.out)
    assert re.search(r"^greedy +\d", printed.out, re.MULTILINE)
    assert "Error: HiGHS gave up." in run("bench", "cycle:n=4", "--agents", "cover", status=2).err


def test_what_is_not_valid_for_an_instance_is_left_out_with_the_reason(run):
    spec = "random:n=4,p=0.7,weights=uniform,decimals=1,budgets=1.5,periods=2"
    printed = run("bench", spec, "--episodes", "50")
    assert re.search(r"Left out: .*swor.*Not valid with budgets or changing arrivals", printed.out)
    assert "LP relaxation" in printed.out
    assert "not valid with budgets" in run("bench", spec, "--agent", "swor", status=2).err
    assert re.search(r"\d \(0\.\d\)", run("regret", spec, "--agent", "balance").out)  # money left
    run("render", spec, "--agent", "msvv")
    run("solve", spec, "--episodes", "50", "--cuts", "none", "--z", "z.csv")
    assert Image.open("episode.gif").n_frames == 5


def test_a_models_path_may_hold_a_drive_letter(run):
    pytest.importorskip("sb3_contrib")
    shutil.copy(SAMPLES / "graph-policy-v1.zip", "C:\\model.zip")
    assert hasattr(load_player("C:\\model", WEIGHTED).agent, "predict")
    assert "no model file" in run("bench", "--model", "C:\\models\\gone.zip", status=2).err


def test_a_default_horizon_is_pointed_out_beside_a_stock(run):
    assert "The horizon is 10, the number of types" in run("info", "--capacities", "3").err
    assert "The horizon is" not in run("info", "--capacities", "3", "--horizon", "10").err


def test_an_exact_share_of_one_has_no_error_across_graphs(run):
    family = "random:n=6,m=4,p=0.5,weights=uniform,horizon=8,seed=0..9"
    printed = run("bench", family, "--agents", "optimal", "--ceilings", "optimum").out
    assert re.search(r"exact +1\.0000 +probabilities", printed)
