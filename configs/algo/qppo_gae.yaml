summary: QPPO with an advantage per step from a critic (ours)
class: qppo_lightning.algorithms.qppo_gae:QPPOGAE
schema: qppo_lightning.config.algorithms:QPPOGAEConfig
