summary: Inventory on your own sales (env.file), tested on held-out dates
extends: _inventory
class: qppo_lightning.applications.paper.inventory_history:InventoryHistory
schema: qppo_lightning.applications.paper.settings:InventoryHistoryConfig
reader: qppo_lightning.applications.data.table:read_demand
gym_id: InventoryHistory-v0
settings:
  algo: {last_lengths: 1}
  # Charged on purchase, a policy learns to run its stock down and never to order again.
  env: {horizon: 28, block: 7, charge_on_sale: true, observe_history: false}
