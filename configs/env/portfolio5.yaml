summary: Five assets with two imperfect hedges (paper 6.2)
extends: _simulated_portfolio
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
  # The quantile is nearly flat along the hedges. Noise that changes at every step buries that
  # slope, since one advantage must then judge a hundred separate draws.
  qppo:
    episodes: 200000
    algo:
      batch_episodes: 512
      minibatch_episodes: 512
      hold_noise: true
      lr: 2.0e-5
      bias_lr_scale: 1000
    policy: {initial_std: 0.1}
