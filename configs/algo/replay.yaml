summary: Off-policy learning of the entropic risk, for slow simulators (ours)
class: qppo_lightning.algorithms.replay:EntropicActorCritic
schema: qppo_lightning.config.algorithms:ReplayConfig
settings:
  policy: {final_std: 0.05}
