"""Playing a policy on fresh episodes, its baselines, and the verdict between them."""
