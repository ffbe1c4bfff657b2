summary: The networks and hyperparameters of the paper's last appendix, with our additions off
settings:
  algo:
    group_size: 1
    antithetic: false
    hold_noise: false
    mirror_market: false
    normalize_advantages: false
    bias_lr_scale: 1
    weight_decay: 0
    min_tail_episodes: 0
    smoothing: 0
    bound_penalty: 0
    target_kl: null
    last_lengths: 5
    scale_quantile_step: false
    lengths_per_update: 1
    entropy_bonus: 0
    critic_lr: null
    schedule: stepped
    clip: 0.2
    epochs: 1
    minibatch_episodes: 5
    max_grad_norm: 0.5
    warmup_episodes: 100
    # The paper's common values, for environments that it does not have.
    lr: 1.0e-4
    lr_decay: 0.9
    quantile_lr: 0.01
    gae_lambda: 0.95
  evaluation: {deliver: last}
  policy:
    activation: tanh
    order_head: categorical
    weight_head: softmax
    initial_std: 0.5
    final_std: null
    scale_observations: false
for_algo:
  ppo:
    algo: {normalize_advantages: true}
  pathwise:
    algo: {smoothing: 0.3} # without a kernel, a quantile has no gradient

# A batch is the appendix's update interval over the horizon. QPO and REINFORCE update after
# every episode, and SPSA after five on each side.
for_env:
  zero_mean:
    settings:
      episodes: 50000
      policy: {widths: [8, 8]}
      algo:
        lr: 1.0e-3
        lr_decay: 0.8
        lr_decay_episodes: 2500
        batch_episodes: 100
        minibatch_episodes: 10
        epochs: 5
        quantile_lr: 0.01
        plus_factor: 50
    for_algo:
      qppo: {algo: {min_length: 16}}
      qpo: &every_episode {algo: {batch_episodes: 1}}
      reinforce: *every_episode
      spsa: &five_a_side {algo: {batch_episodes: 10, perturbation: 1.9, common_noise: false}}
  zero_mean_hard:
    settings:
      policy: {widths: [64, 64, 64]}
      algo: {lr: 5.0e-4, quantile_lr: 0.001, plus_factor: 100}
  _portfolio:
    settings:
      episodes: 500000
      policy: {widths: [64, 64, 64]}
      algo: {lr: 2.0e-5, lr_decay_episodes: 10000, batch_episodes: 50, quantile_lr: 0.01}
    for_algo:
      qppo: &last_ten_lengths {algo: {min_length: 91}}
      qpo: *every_episode
      reinforce: *every_episode
      spsa: *five_a_side
  _inventory:
    settings:
      episodes: 500000
      policy: {body: temporal, kernel_size: 3, widths: [64]}
      algo: {lr: 1.0e-4, lr_decay_episodes: 5000, batch_episodes: 40, quantile_lr: 2.0}
    for_algo:
      qppo: {algo: {min_length: 46}}
      qpo: *every_episode
      reinforce: *every_episode
      spsa: *five_a_side
  portfolio_history:
    settings: &own_horizon {algo: {min_length: null}}
  inventory_history:
    settings: *own_horizon
  inventory_multi:
    settings:
      policy: {widths: [32, 64]}
      algo: {lr_decay_episodes: 20000, batch_episodes: 100, quantile_lr: 0.2}
    for_algo:
      qppo: *last_ten_lengths
      qpo: *every_episode
      reinforce: *every_episode
      spsa: *five_a_side
