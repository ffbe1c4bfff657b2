# The paper's section 6.2.
name: portfolio
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {values: [portfolio3, portfolio5]}
  algo: {values: [ppo, qppo, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
