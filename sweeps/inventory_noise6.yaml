# Periodic demand with noise from 0 to 6, as behind the paper's table.
name: inventory_noise6
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: inventory_periodic}
  env.demand.noise_max: {value: 6}
  algo: {values: [ppo, qppo, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
