"""`qppo`, which suspends itself in its eighth training step, before that step's checkpoint.

A test then signals a run that is under way, however fast the machine is.
"""

import signal
import sys

from qppo_lightning.cli import main
from qppo_lightning.tracking.checkpoints import Checkpoints

checkpoint = Checkpoints.on_train_batch_end


def pause_then_checkpoint(self, trainer, module, *rest):
    if module.progress.iterations == 8:
        signal.raise_signal(signal.SIGSTOP)
    checkpoint(self, trainer, module, *rest)


if __name__ == "__main__":
    Checkpoints.on_train_batch_end = pause_then_checkpoint
    sys.exit(main())
