# The built-in environments are known, so their budgets and batches need not adapt.
settings:
  episodes: 100000
  evaluation: {episodes: 10000, validation_episodes: 2000, step_share: null}
  policy: {final_std: 0.1}
  algo:
    batch_episodes: 256
    minibatch_episodes: 64
    min_batches: null
    warmup_episodes: 256
    group_size: 2
    epochs: 1
    entropy_bonus: 0
    gae_lambda: 0.9
    final_gae_lambda: null
    gamma: 1
    bound_penalty: 0
    target_kl: null
    log_barrier: 0
    std_power: 1
    scaler_power: 0
for_algo:
  spsa: {algo: {group_size: 1}}
  pathwise: {algo: {group_size: 1}}
