summary: One echelon with lost sales and periodic demand (paper 6.3)
extends: _inventory
gym_id: InventoryPeriodic-v0
settings:
  env:
    demand: {kind: periodic}
