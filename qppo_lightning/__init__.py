"""Reinforcement learning that maximises a quantile of the return.

Importing the package registers the `qppo/...-v0` Gymnasium environments. Torch and Lightning
are imported when one of the names in `__all__` is first used.
"""

import lazy_loader

from qppo_lightning.envs.adapters.registration import register_gymnasium

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_gymnasium()
