# Five seeds of one setting.
name: seeds
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: portfolio5}
  algo: {value: qppo}
  seed: {values: [0, 1, 2, 3, 4]}
