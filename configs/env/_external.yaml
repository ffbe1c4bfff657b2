schema: qppo_lightning.config.environments:ExternalConfig
# One set of values for every problem that users bring. What is null adapts to the problem.
settings:
  episodes: null
  evaluation: {episodes: null, validation_episodes: null}
  algo:
    batch_episodes: null
    minibatch_episodes: null
    group_size: null
    warmup_episodes: 64
    epochs: 4
    min_tail_episodes: 2
    entropy_bonus: 0.03
    gae_lambda: 0.95
    bound_penalty: 0.02
    target_kl: 0.02
  policy: {final_std: 0.005}
for_algo:
  pathwise:
    algo: {group_size: 1, lr: 1.0e-2}
