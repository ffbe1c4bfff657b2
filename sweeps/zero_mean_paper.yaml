# The paper's first figure, with the appendix's settings.
name: zero_mean_paper
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/quantile, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: zero_mean}
  preset: {value: paper}
  algo: {values: [reinforce, ppo, qpo, qppo, spsa]}
  seed: {values: [0, 1, 2, 3, 4]}
