summary: A portfolio on your own prices (env.file), tested on held-out dates
extends: _portfolio
class: qppo_lightning.applications.paper.portfolio_history:PortfolioHistory
schema: qppo_lightning.applications.paper.settings:PortfolioHistoryConfig
reader: qppo_lightning.applications.data.table:read_prices
gym_id: PortfolioHistory-v0
settings:
  env: {horizon: 20, window: 20, block: 10}
for_algo:
  qppo: {algo: {hold_noise: true}} # as on portfolio5
