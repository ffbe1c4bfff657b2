summary: Quantile policy optimization, the paper's Algorithm 1
class: qppo_lightning.algorithms.qpo:QPO
schema: qppo_lightning.config.algorithms:QPOConfig
