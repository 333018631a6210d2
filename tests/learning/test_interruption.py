"""Ctrl-C during training."""

import os
import pkgutil
import signal

import numpy as np
import pytest

from oracles import SAMPLES, WEIGHTED

pytest.importorskip("sb3_contrib")

from trained import weights_of

from obm_baselines import load_agent, train


def test_ctrl_c_keeps_the_model(tmp_path):
    def interrupt(used, record):
        os.kill(os.getpid(), signal.SIGINT)

    agent = train(WEIGHTED, timesteps=10**9, checkpoint=tmp_path / "model", callback=interrupt)
    assert agent.record.interrupted
    assert np.array_equal(weights_of(load_agent(tmp_path / "model", WEIGHTED)), weights_of(agent))


@pytest.mark.parametrize(
    ("algorithm", "resume", "where"),
    [
        ("td", None, "obm_baselines.learning.market_targets.play_steps"),
        ("td", None, "torch.nn.utils.clip_grad_norm_"),
        ("td", None, "obm_baselines.learning.training.evaluate"),
        ("td", SAMPLES / "graph-v1.model", "torch.nn.utils.clip_grad_norm_"),
        ("ppo", None, "obm_baselines.learning.adapter.SB3VecEnv.step_wait"),
        ("ppo", None, "torch.nn.utils.clip_grad_norm_"),
    ],
)
def test_ctrl_c_ends_a_round_at_once(algorithm, resume, where, monkeypatch, tmp_path):
    """Whatever is under way, of a round's many such calls, is the last."""
    original, calls, path = pkgutil.resolve_name(where), [], tmp_path / "model"

    def interrupt(*args, **kwargs):
        calls.append(original(*args, **kwargs))
        os.kill(os.getpid(), signal.SIGINT)
        return calls[-1]

    monkeypatch.setattr(where, interrupt)
    family, before = [WEIGHTED] * 3, signal.getsignal(signal.SIGINT)
    agent = train(family, timesteps=10**9, algorithm=algorithm, resume=resume, checkpoint=path)
    assert (len(calls), agent.record.interrupted) == (1, True)
    assert np.array_equal(weights_of(load_agent(path, WEIGHTED)), weights_of(agent))
    assert signal.getsignal(signal.SIGINT) is before
