import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from obm_gym import optimum

HEAD = "from obm_gym.support import kernel\n"


def test_the_cache_is_reused_until_a_callee_in_another_file_changes(tmp_path):
    def run():
        program = "from outer import f; print(f(), len(f.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path).split()

    (tmp_path / "outer.py").write_text(HEAD + "from inner import g\n@kernel\ndef f(): return g()")
    (tmp_path / "inner.py").write_text(HEAD + "@kernel\ndef g(): return 1")
    assert [run(), run()] == [[b"1", b"0"], [b"1", b"1"]]
    (tmp_path / "inner.py").write_text(HEAD + "@kernel\ndef g(): return 22")
    assert run() == [b"22", b"0"]


def test_kernels_run_where_nothing_can_be_cached(tmp_path):
    (tmp_path / "__pycache__").write_text("a file, so that no folder can be made")
    (tmp_path / "lone.py").write_text(HEAD + "@kernel\ndef f(): return 3\nprint(f())")
    blocked = str(tmp_path / "__pycache__")
    environment = {**os.environ, "XDG_CACHE_HOME": blocked, "HOME": blocked, "NUMBA_CACHE_DIR": ""}
    assert (
        subprocess.check_output([sys.executable, tmp_path / "lone.py"], env=environment) == b"3\n"
    )


def test_threaded_kernels_can_be_called_from_threads():
    with ThreadPoolExecutor(3) as pool:
        values = set(pool.map(lambda _: optimum("random:n=18,p=0.4").value, range(3)))
    assert values == {optimum("random:n=18,p=0.4").value}


def test_everything_gives_the_same_numbers_with_the_compiler_off():
    program = """
import gymnasium as gym, obm_gym
from obm_baselines import AGENT_NAMES, make_agent
for spec in ("cycle:n=5", "random:n=4,p=0.7,weights=uniform,decimals=1,budgets=1,periods=2"):
    envs = gym.make_vec("OBM-v0", 40, instance=spec)
    obs, _ = envs.reset(seed=0)
    for _ in range(7):
        obs, rewards, *_ = envs.step(obs["action_mask"].argmax(axis=1))
        print(rewards.sum())
    print(obm_gym.offline_bound(spec, 20).value, obm_gym.optimum(spec).value)
    for name in ("random", "ranking", "scarcity", "optimal"):
        print(obm_gym.evaluate(make_agent(name, spec), spec, 20).mean)
"""
    compiled, plain = (
        subprocess.check_output(
            [sys.executable, "-W", "error::RuntimeWarning", "-c", program],
            env={**os.environ, "NUMBA_DISABLE_JIT": off},
        ).split()
        for off in "01"
    )
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)))
