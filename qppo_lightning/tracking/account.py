"""The W&B account, if there is one. Imports no torch."""

DEFAULT_PROJECT = "qppo-lightning"


def has_wandb_key() -> bool:
    """Asks neither the network nor the user."""
    import wandb

    try:
        wandb.setup(wandb.Settings(silent=True))
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.Error:
        return False
