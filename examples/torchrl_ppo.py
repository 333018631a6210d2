"""TorchRL's PPO, with a masked distribution, on the native vector env.

Usage: python torchrl_ppo.py [STEPS] [SEED]
"""

import sys

import gymnasium as gym
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torchrl.envs import ExplorationType, GymWrapper, set_exploration_type
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import obm_gym
from obm_baselines import make_agent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
copies = 128
torch.manual_seed(seed)

# TorchRL needs a bool mask, which OBMFlat-v0 has and OBM-v0 has not. It refuses the default
# autoreset mode, "next_step", and under "same_step" it overwrites the mask with the info's int8
# one. With "disabled" it resets the copies itself.
envs = gym.make_vec(
    "OBMFlat-v0", copies, instance=instance, autoreset_mode="disabled", invalid_action="raise"
)
env = GymWrapper(envs, categorical_action_encoding=True)  # actions as numbers, not one-hot
# Copy c gets this seed + c. Runs must lie far apart, and far from the 0 of `evaluate`.
env.set_seed(1_000_000 * (seed + 1))

inputs = envs.single_observation_space["observations"].shape[0]
network = MLP(inputs, instance.n_ads + 1, num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictModule(network, in_keys=["observations"], out_keys=["logits"]),
    in_keys={"logits": "logits", "mask": "action_mask"},
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]), in_keys=["observations"])
# The score is the plain sum of rewards, so nothing is discounted.
advantage = GAE(gamma=1.0, lmbda=0.5, value_network=critic)
loss = ClipPPOLoss(actor, critic, entropy_coeff=0.02, normalize_advantage=True)
optimizer = torch.optim.Adam(loss.parameters(), lr=3e-3)

for _ in range(0, steps, copies * instance.horizon):
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        episodes = advantage(env.rollout(instance.horizon, actor)).reshape(-1)
    for _ in range(4):
        for rows in torch.randperm(len(episodes)).chunk(2):
            terms = loss(episodes[rows])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            optimizer.step()


@torch.no_grad()
def act(obs):
    return actor.get_dist(TensorDict(obs, [len(obs["action_mask"])])).mode


best = obm_gym.optimum(instance).value
agents = {name: make_agent(name, instance) for name in ("ranking", "greedy")}
for name, agent in (agents | {"ppo": obm_gym.BatchPolicy(act, like=envs)}).items():
    score = obm_gym.evaluate(agent, instance, exact=name != "ranking")  # ranking is sampled
    share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")
