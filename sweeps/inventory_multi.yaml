# The paper's section 6.3, with three echelons.
name: inventory_multi
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: inventory_multi}
  algo: {values: [ppo, qppo, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
