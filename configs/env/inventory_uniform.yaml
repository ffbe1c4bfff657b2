summary: One echelon with lost sales and uniform demand (paper 6.3)
extends: _inventory
gym_id: InventoryUniform-v0
settings:
  env:
    demand: {kind: uniform}
