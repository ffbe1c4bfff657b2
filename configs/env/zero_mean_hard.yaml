summary: Pick the narrowest of five close zero-mean rewards (paper 6.1)
extends: zero_mean
gym_id: ZeroMeanHard-v0
settings:
  episodes: 150000
  env:
    levels: [0.1, 0.2, 0.3, 0.4, 0.5]
