"""The learning targets: the deterministic policy's quantile, as the median of three seeds."""

EPISODES = 100_000
TARGETS = {
    "zero_mean": {"qppo": -1.70, "qppo_gae": -1.65},
    "zero_mean_hard": {"qppo": -0.175, "qppo_gae": -0.167},
    "portfolio3": {"qppo": 6.0, "qppo_gae": 7.3},
    "portfolio5": {"qppo": -1.75, "qppo_gae": -1.55},
    "inventory_uniform": {"qppo": 113, "qppo_gae": 114},
    "inventory_merton": {"qppo": 160, "qppo_gae": 163},
    "inventory_periodic": {"qppo": 161, "qppo_gae": 169},
    "inventory_multi": {"qppo": 820, "qppo_gae": 885},
}
