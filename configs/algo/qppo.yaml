summary: Quantile PPO, the paper's Algorithm 2
class: qppo_lightning.algorithms.qppo:QPPO
schema: qppo_lightning.config.algorithms:QPPOConfig
