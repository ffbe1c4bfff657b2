schema: qppo_lightning.config.environments:ExternalConfig
settings:
  # A step costs far more here than in a batched simulator, so there are fewer, used more often.
  episodes: 5000
  evaluation: {episodes: 1000, validation_episodes: 100}
  algo:
    batch_episodes: 64
    warmup_episodes: 64
    minibatch_episodes: 8
    epochs: 4
    group_size: 1
    min_tail_episodes: 4
    entropy_bonus: 0.01
