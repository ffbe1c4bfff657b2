summary: One echelon with lost sales and Merton jump demand (paper 6.3)
extends: _inventory
gym_id: InventoryMerton-v0
settings:
  env:
    demand: {kind: merton}
