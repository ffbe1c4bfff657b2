# The paper's section 6.1. Add preset=paper for the appendix's settings.
name: zero_mean
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {values: [zero_mean, zero_mean_hard]}
  algo: {values: [reinforce, ppo, qpo, qppo, spsa, qppo_gae]}
  seed: {values: [0, 1, 2, 3, 4]}
