summary: Pick the narrowest of three zero-mean rewards (paper 6.1)
extends: _built_in
class: qppo_lightning.envs.paper.zero_mean.dynamics:ZeroMean
schema: qppo_lightning.envs.paper.zero_mean.settings:ZeroMeanConfig
gym_id: ZeroMean-v0
settings:
  alpha: 0.25
  discount: 0.99
  episodes: 50000
  # Without the bonus, the softmax saturates before the rarer orders of the levels are learned.
  algo: {entropy_bonus: 0.1, smoothing: 0.15, group_size: 8, min_tail_episodes: 3, last_lengths: 5}
for_algo:
  qpo: &one_step_a_batch {algo: {entropy_bonus: 0.3}}
  reinforce: *one_step_a_batch
  qppo_gae: &per_step {algo: {entropy_bonus: 0.03, gae_lambda: 0.3, lr: 2.0e-3}}
  ppo: *per_step
  spsa: {algo: {group_size: 1, lr: 1.0e-2}}
