summary: Pick the narrowest of five close zero-mean rewards (paper 6.1)
extends: zero_mean
gym_id: ZeroMeanHard-v0
settings:
  episodes: 150000
  env:
    levels: [0.1, 0.2, 0.3, 0.4, 0.5]
# With less of a bonus, some seeds give up one of the five actions for good.
for_algo:
  qppo: {algo: {entropy_bonus: 0.3}}
  qppo_gae: &per_step {algo: {entropy_bonus: 0.1}}
  ppo: *per_step
  qpo: &one_step_a_batch {episodes: 300000, algo: {entropy_bonus: 0.6}}
  reinforce: *one_step_a_batch
