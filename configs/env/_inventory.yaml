extends: _built_in
class: qppo_lightning.envs.paper.inventory.simulated:Inventory
decider: qppo_lightning.applications.paper.inventory_decision:order_quantities
schema: qppo_lightning.envs.paper.inventory.settings:InventoryConfig
settings:
  episodes: 200000
  discount: 0.99
  algo: {group_size: 8, smoothing: 0.6, gae_lambda: 0.97, min_tail_episodes: 3, last_lengths: 5}
  policy: {initial_std: 0.3, final_std: 0.05}
for_algo:
  qppo_gae: &per_step {episodes: 120000}
  ppo: *per_step
  pathwise:
    episodes: 32000
    algo: {group_size: 1, smoothing: 0.3, lr: 1.0e-2, bound_penalty: 0.02, soften_actions: false}
  spsa: {algo: {group_size: 1, lr: 1.0e-3, perturbation: 0.02}}
