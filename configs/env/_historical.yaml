extends: _built_in
algo: pathwise
settings:
  evaluation: {validations: 20, validation_episodes: 4000}
  algo: {min_tail_episodes: 4, smoothing: 0.5, final_smoothing: 0.2}
  policy: {initial_std: 0.3, final_std: 0.02}
for_algo:
  pathwise:
    algo: {max_grad_norm: 1.0}
