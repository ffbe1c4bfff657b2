summary: Three assets, two of which hedge each other perfectly (paper 6.2)
extends: _simulated_portfolio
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
