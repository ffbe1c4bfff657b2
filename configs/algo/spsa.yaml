summary: Gradient-free search on the quantile; algo.plus=true is SPSA+
class: qppo_lightning.algorithms.spsa:SPSA
schema: qppo_lightning.config.algorithms:SPSAConfig
