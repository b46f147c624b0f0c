"""The `spherewatch` command, as the demo starts it.

It stops when its standard input closes, which happens even if its parent is killed.
"""

import os
import signal
import threading

from pipeline.commands.main import main


def _stop_with_parent() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    main()
