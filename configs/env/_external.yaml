schema: qppo_lightning.config.environments:ExternalConfig
algo: qppo_gae
# One set of values for every problem that users bring. What is null adapts to the problem.
settings:
  discount: 1
  episodes: null
  evaluation: {episodes: null, validation_episodes: null, step_share: 0.5}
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
  ppo:
    algo: &per_step
      epochs: null
      gamma: null
      min_batches: 500
      log_barrier: 0.1
      std_power: 2
      scaler_power: 3
  qppo_gae:
    algo:
      <<: *per_step
      mean_start: true
      quantile_floor: true
      final_gae_lambda: 0.3
      min_trace_share: 0.04
      min_tail_batches: 100
  pathwise:
    algo: {group_size: 1, lr: 1.0e-2}
    evaluation: {step_share: 1} # a validation needs no gradient, so its steps are cheap
# The tail holds few episodes, so both the batch and the budget grow.
for_rare_tail:
  max_steps: 12000000
  algo: {min_tail_episodes: 5, batch_quantile: true}
  for_algo:
    qppo_gae:
      # Each rare scenario is played more often, and exploration lasts through the few batches.
      algo:
        min_tail_episodes: 3
        auto_group_size: 4
        std_power: 5 # shrinking noise lifts the returns, and would keep the run on the mean
        tail_std_power: 3
        final_gae_lambda: null
