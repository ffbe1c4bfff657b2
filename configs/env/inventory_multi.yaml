summary: Three echelons with lost sales and periodic demand (paper 6.3)
extends: _inventory
gym_id: InventoryMulti-v0
settings:
  env:
    lead_times: [2, 3, 5]
    prices: [2, 1.5, 1, 0.5]
    holding_costs: [0.2, 0.15, 0.1]
    lost_sale_penalties: [0.125, 0.1, 0.075]
    horizon: 100
    demand: {kind: periodic}
for_algo:
  # One advantage for 300 orders is too noisy for a narrow kernel. This one moves 0.1 to about 0.11.
  qppo: {algo: {final_smoothing: 0.2}}
  pathwise: {algo: {smoothing: 1.0, final_smoothing: 0.3}}
  qppo_gae: &per_step {episodes: 160000}
  ppo: *per_step
