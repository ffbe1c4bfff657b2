summary: Search in the weights of a linear policy
class: qppo_lightning.algorithms.pgpe:PGPE
schema: qppo_lightning.config.algorithms:PGPEConfig
settings:
  policy: {widths: [], initial_std: 0.1}
