# SPSA+ in the paper's first figure. The other algorithms have no such setting.
name: zero_mean_spsa_plus
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: zero_mean}
  preset: {value: paper}
  algo: {value: spsa}
  algo.plus: {value: true}
  seed: {values: [0, 1, 2, 3, 4]}
