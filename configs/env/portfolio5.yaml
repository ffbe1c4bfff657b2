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
  # The quantile is nearly flat along the hedges. Noise that changes at every step buries that
  # slope, since one signal must then judge a hundred separate draws.
  qppo:
    episodes: 200000
    algo:
      batch_episodes: 512
      minibatch_episodes: 512
      hold_noise: true
      lr: 2.0e-5
      bias_lr_scale: 1000
    policy: {initial_std: 0.1}
  # The two highest drifts differ by a thousandth of a step's noise. A mirrored market cancels most
  # of that noise, and a slow critic does not fit the rest.
  ppo: &for_the_mean
    algo: {mirror_market: true, critic_lr: 1.0e-4, gae_lambda: 0.8, bias_lr_scale: 3000}
  reinforce: *for_the_mean
