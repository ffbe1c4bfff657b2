"""A further rank of a run on this machine. Its parent sends the job on standard input."""

import os
import pickle
import sys
import threading


def main() -> None:
    handshake = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's environment may print
    sys.path[:] = pickle.load(sys.stdin.buffer)

    from qppo_lightning.errors import QppoError
    from qppo_lightning.runs.build import build_race
    from qppo_lightning.runs.clusters import LocalCluster
    from qppo_lightning.runs.devices import READY
    from qppo_lightning.runs.process import keep_freed_memory, quiet_libraries
    from qppo_lightning.runs.runner import run_worker

    keep_freed_memory()
    with quiet_libraries(own_warnings=False):
        job, settings, rank, port = pickle.load(sys.stdin.buffer)
        orphaned = threading.Thread(target=_exit_with_parent, daemon=True)
        orphaned.start()
        try:
            race = build_race(job)
            handshake.write(READY)
            run_worker(job, race, settings, LocalCluster(rank, port))
        except QppoError as error:
            print(f"Process {rank}: {error}", file=sys.stderr, flush=True)
            os._exit(1)
        except RuntimeError:
            orphaned.join(timeout=1)  # a lost connection to a dead parent needs no traceback
            raise
    os._exit(0)


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    main()
