"""The running service on a failing disk.

A limit on file sizes stands in for one, since root can write anywhere.
"""

import resource
import signal
import subprocess

import pytest
from antenna_service import AntennaService, patched

NONE = resource.RLIM_INFINITY
FULL = 64  # a few bytes can still be overwritten in place
READ_ONLY = 0


def limit(process_id, size):
    resource.prlimit(process_id, resource.RLIMIT_FSIZE, (size, NONE))


def start(service, size):
    """The log is a file on the same disk: losing it must not stop the search either."""
    return service.start(preexec_fn=lambda: limit(0, size))


def test_a_disk_that_fills_is_reported_and_catches_up_when_it_returns(tmp_path):
    service = AntennaService(tmp_path, command=patched())
    with service.start(stderr=subprocess.PIPE), service.process.stderr as log:
        service.warm_up()
        service.hear()
        limit(service.process.pid, FULL)
        service.hear()
        service.status(storage_ok=False, last_seq=2)
        service.wait_for_metric("unstored_candidates")
        assert service.metric("storage_ok") == 0
        assert service.metric("storage_errors_total", what="evidence") >= 1
        assert service.recover() == service.candidates

        limit(service.process.pid, NONE)
        service.status(storage_ok=True)
        live_s = service.catch_up()["live_s"]
        service.stop(signal.SIGKILL)
        text = log.read().decode()
        assert (text.count('"journal"'), text.count("writing again")) == (2, 1)

        service.start()
        assert [c["seq"] for c in service.recover()] == [1, 2]
        assert service.recover() == service.candidates
        assert service.statuses[-1]["live_s"] >= live_s
        assert not (service.state_dir / "evidence" / "partial").exists()


@pytest.mark.parametrize(("size", "ending"), [(FULL, signal.SIGTERM), (READ_ONLY, signal.SIGKILL)])
def test_a_start_on_a_failed_disk_serves_the_past_and_searches(tmp_path, size, ending):
    with AntennaService(tmp_path, command=patched()) as service:
        service.warm_up()
        service.hear()
        service.stop(ending)

        start(service, size)
        assert not service.statuses[-1]["storage_ok"]
        assert service.hear(after_s=0.75)[1]["seq"] == 2
        assert service.recover() == service.candidates
        limit(service.process.pid, NONE)
        service.status(storage_ok=True)
        service.stop(signal.SIGKILL)

        service.start()
        assert service.recover() == service.candidates


def test_a_first_start_on_a_failed_disk_and_a_number_is_never_used_twice(tmp_path):
    with start(AntennaService(tmp_path, command=patched()), READ_ONLY) as service:
        assert not service.warm_up()["storage_ok"]
        service.hear()
        limit(service.process.pid, NONE)
        journal = service.status(storage_ok=True)["journal"]
        limit(service.process.pid, FULL)
        lost, _ = service.hear()
        service.catch_up()
        service.stop(signal.SIGKILL)

        service.start()
        assert service.statuses[-1]["journal"] == journal
        service.hear(after_s=0.75)
        assert [c["seq"] for c in service.recover()] == [1, 3]
        assert not service.is_live(lost.gps_ns)
