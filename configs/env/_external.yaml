schema: qppo_lightning.config.environments:ExternalConfig
algo: auto
for_algo:
  pathwise:
    evaluation: {step_share: 1} # a validation needs no gradient, so its steps are cheap
