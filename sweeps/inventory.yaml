# The paper's section 6.3, with one echelon.
name: inventory
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {values: [inventory_uniform, inventory_merton, inventory_periodic]}
  algo: {values: [ppo, qppo, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
