summary: Three assets, two of which hedge each other perfectly (paper 6.2)
extends: _portfolio
gym_id: Portfolio3-v0
settings:
  env:
    drift: [0.01, 0.08, 0.16]
    covariance:
      - [0.01, 0, 0]
      - [0, 0.08, -0.08]
      - [0, -0.08, 0.08]
for_algo:
  qppo: &towards_the_edge {algo: {smoothing: 0.6, bias_lr_scale: 600}}
  qpo: *towards_the_edge
  # As on portfolio5.
  ppo: &for_the_mean
    algo: {mirror_market: true, critic_lr: 1.0e-4, gae_lambda: 0.8, bias_lr_scale: 3000}
  reinforce: *for_the_mean
