extends: _portfolio
settings:
  algo: {last_lengths: 5}
for_algo:
  # Drifts can differ by a thousandth of a step's noise. A mirrored market cancels most of that
  # noise, and a slow critic does not fit the rest.
  ppo: &for_the_mean
    algo: {mirror_market: true, critic_lr: 1.0e-4, gae_lambda: 0.8, bias_lr_scale: 3000}
  reinforce: *for_the_mean
