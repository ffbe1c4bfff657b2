import sys

from qppo_lightning.cli import main

sys.exit(main())
