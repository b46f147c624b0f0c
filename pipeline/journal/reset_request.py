"""An operator's request to forget a background, as a file in `state_dir`.

Only the service writes to the journal, so it takes the request up: at once, or when it starts.
"""

from pathlib import Path


def request_path(folder: Path, simulated: bool) -> Path:
    return folder / ("reset-simulated-background" if simulated else "reset-background")


def take_requests(folder: Path) -> list[bool]:
    """For each background that is to be forgotten, whether it is the simulated one.

    A request that cannot be removed waits, or it would be taken up again every second.
    """
    taken = []
    for simulated in (False, True):
        try:
            request_path(folder, simulated).unlink()
        except OSError:
            continue
        taken.append(simulated)
    return taken
