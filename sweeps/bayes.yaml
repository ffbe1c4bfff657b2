# A search over three settings. It needs W&B, and scores validation episodes.
name: bayes
program: qppo
project: qppo-lightning
method: bayes
metric: {name: validation/quantile, goal: maximize}
run_cap: 30
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: inventory_periodic}
  algo: {value: qppo_gae}
  algo.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  algo.smoothing: {distribution: uniform, min: 0.1, max: 1.0}
  algo.gae_lambda: {distribution: uniform, min: 0.5, max: 0.99}
