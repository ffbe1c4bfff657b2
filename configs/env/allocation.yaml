summary: A portfolio that reacts to risk, from your prices (env.file)
extends: _historical
class: qppo_lightning.applications.allocation.env:Allocation
schema: qppo_lightning.applications.allocation.settings:AllocationConfig
reader: qppo_lightning.applications.allocation.market:read_market
gym_id: Allocation-v0
settings:
  objective: cvar
  base_rule: auto
  episodes: 20000
  evaluation: {episodes: 4000, validation_episodes: 1000}
  algo: {batch_episodes: 256, lr: 1.0e-2, weight_decay: 2.0, final_smoothing: 0.5}
  # Scaling each asset's inputs apart would make their order matter.
  policy: {body: shared, widths: [16], activation: tanh, scale_observations: false}
