# The frontier: the best mean within each floor on the CVaR.
name: limit
program: qppo
project: qppo-lightning
method: grid
metric: {name: results/mean, goal: maximize}
command: ["${program}", train, "${args_no_hyphens}"]
parameters:
  env: {value: portfolio5}
  algo: {value: pathwise}
  objective: {value: mean}
  limit.measure: {value: cvar}
  limit.floor: {values: [-8, -5, -4, -3.5, -3]}
