summary: Five assets with two imperfect hedges (paper 6.2)
extends: _portfolio
gym_id: Portfolio5-v0
settings:
  env:
    drift: [0.01, 0.02, 0.03, 0.04, 0.05]
    covariance:
      - [0.01, 0, 0, 0, 0]
      - [0, 0.04, -0.055, 0, 0]
      - [0, -0.055, 0.09, 0, 0]
      - [0, 0, 0, 0.16, -0.19]
      - [0, 0, 0, -0.19, 0.25]
for_algo:
  qppo:  # wider exploration keeps a second step within the clipping range
    algo: {minibatch_episodes: 128, bias_lr_scale: 200}
    policy: {initial_std: 0.3, final_std: 0.15}
  ppo: {episodes: 250000}  # the two highest drifts are hard to tell apart
