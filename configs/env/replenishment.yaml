summary: Orders for all products of a shop, from its sales (env.file)
extends: _historical
class: qppo_lightning.applications.replenishment.env:Replenishment
schema: qppo_lightning.applications.replenishment.settings:ReplenishmentConfig
reader: qppo_lightning.applications.replenishment.shop:read_shop
gym_id: Replenishment-v1
short_keys: fill_rate
settings:
  objective: mean
  base_rule: auto
  episodes: 200000
  algo: {batch_episodes: 1024, minibatch_episodes: 256, warmup_episodes: 1024, weight_decay: 2.0}
  # Scaling would blow up an input that hardly varied in training, once it does vary.
  policy: {widths: [32, 32], scale_observations: false}
for_algo:
  pathwise:
    algo: {lr: 1.0e-2}
