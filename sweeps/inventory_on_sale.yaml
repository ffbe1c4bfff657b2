# Goods charged when they are sold, so that no policy gains by running its stock down.
name: inventory_on_sale
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {values: [inventory_merton, inventory_periodic]}
  env.charge_on_sale: {value: true}
  algo: {values: [ppo, qppo, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
