"""Write an agent, score it against the optimum, and see where it loses."""

import obm_gym
from obm_baselines import make_agent

instance = obm_gym.load_instance("random:n=10,p=0.3,weights=uniform,horizon=15")
weights = instance.weights.toarray()
discard = instance.n_ads


def choosy(obs):
    """Take the heaviest legal edge, unless it is light and there is time to do better."""
    rewards = weights[obs["impression"]] * obs["action_mask"][:-1]
    return rewards.argmax() if rewards.max() > 0.4 * obs["time_left"][0] else discard


best = obm_gym.optimum(instance).value
exact = obm_gym.evaluate(choosy, instance, exact=True)
print(f"choosy earns {exact.mean:.4f}, which is {exact.mean / best:.2%} of the optimum")

versus = obm_gym.compare(choosy, make_agent("ranking", instance), instance, episodes=2000)
print(f"it beats ranking by {versus.low:.3f} to {versus.high:.3f}, with 95% confidence")

for mistake in obm_gym.regret(choosy, instance, top=3).mistakes:
    print(
        f"at step {mistake.step}, type {mistake.impression} got action {mistake.action}; "
        f"action {mistake.best_action} was better by {mistake.loss:.3f}"
    )
