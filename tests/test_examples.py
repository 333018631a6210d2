import re
import runpy
import sys
from pathlib import Path

import pytest

import obm_gym
from test_recipes import RECIPES

ROOT = Path(__file__).parent.parent
# Each example's arguments for a short run, and the start of its last line.
EXAMPLES = {
    "score_your_agent.py": ([], "at step"),
    "train_against_baselines.py": (["1"], "no policy's mean"),
    "benchmark_seeds.py": (["200"], "over seeds"),
    "train_under_shift.py": (["1"], "lead on the same episodes"),
    "plan_with_forks.py": (["30"], "planner less optimal: -"),
}


@pytest.mark.parametrize("name", sorted({p.name for p in ROOT.glob("examples/*.py")} - RECIPES))
def test_an_example_runs(name, tmp_path, monkeypatch, capsys):
    arguments, last = EXAMPLES[name]
    if arguments and name != "plan_with_forks.py":
        pytest.importorskip("sb3_contrib")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1].startswith(last)
    if name == "plan_with_forks.py":
        lead, _, error = lines[0].split()[-3:]
        assert float(lead) > 3 * float(error)


def test_the_readme_prints_what_it_says(capsys):
    program = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    exec(program, {})
    assert capsys.readouterr().out.split() == re.findall(r"# (\d\S*)$", program, re.M)


def test_the_docs_name_only_what_exists():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for name in re.findall(r"obm_gym\.(\w+)\(", text):
            assert name in obm_gym.__all__, (page.name, name)
        for file, test in re.findall(r"`(test_\w+\.py)::(\w+)`", text):
            sources = (path.read_text("utf-8") for path in (ROOT / "tests").rglob(file))
            assert any(f"def {test}(" in source for source in sources), (page.name, test)
