# How the level trades the mean against the tail.
name: alpha
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: inventory_uniform}
  algo: {value: qppo}
  alpha: {values: [0.05, 0.1, 0.25, 0.5]}
  seed: {values: [0, 1, 2]}
