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
  qppo:  # the quantile is nearly flat along the hedges, so the gradient needs many episodes
    episodes: 300000
    algo: {batch_episodes: 512, minibatch_episodes: 512}
    policy: {initial_std: 0.2, final_std: 0.05}
  ppo: {episodes: 250000}  # the two highest drifts are hard to tell apart
