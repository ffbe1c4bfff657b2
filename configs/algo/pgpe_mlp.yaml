summary: The same search, with a hidden layer
extends: pgpe
settings:
  policy: {widths: [16]}
