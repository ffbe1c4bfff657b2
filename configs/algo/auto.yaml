summary: A race of the learners below; validation on your objective decides
schema: qppo_lightning.config.algorithms:RaceConfig
