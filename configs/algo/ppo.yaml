summary: PPO with GAE, which maximises the mean
class: qppo_lightning.algorithms.ppo:PPO
schema: qppo_lightning.config.algorithms:GAEConfig
