summary: REINFORCE, which maximises the mean
class: qppo_lightning.algorithms.reinforce:REINFORCE
schema: qppo_lightning.config.algorithms:PolicyGradientConfig
