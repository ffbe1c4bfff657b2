summary: Gradients through a differentiable simulator (ours)
class: qppo_lightning.algorithms.pathwise:Pathwise
schema: qppo_lightning.config.algorithms:PathwiseConfig
