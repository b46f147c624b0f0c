"""What survives a kill -9: candidates, their numbering, the live time and the noise model."""

import signal

import pytest
from antenna_service import WARMUP_S, AntennaService, patched
from msgspec.structs import replace

from pipeline.config.schema import config_text
from pipeline.network.client import Client
from pipeline.simulate import Line, Simulator


def consume(service, cursor, count):
    """A consumer that starts, takes so many candidates and ends."""
    taken = []
    with Client(service.source, cursor) as client:

        def take():
            if (message := client.receive(0.05)) and message.kind != "status":
                taken.append(message.body)
            return len(taken) == count

        service.until(take, f"{count} candidates")
    return taken


def test_nothing_is_lost_or_repeated_and_the_search_resumes_within_a_second(tmp_path):
    cursor = tmp_path / "cursor"
    with AntennaService(tmp_path, command=patched()) as service:
        service.warm_up()
        published = [service.hear()[1], service.hear()[1]]
        taken = consume(service, cursor, 1)
        service.inject(1.5)
        old_frames = service.play(2)
        before = service.catch_up()
        published.append(service.candidates[-1])
        service.stop(signal.SIGKILL)

        service.start()
        assert service.statuses[-1]["journal"] == before["journal"]
        assert service.statuses[-1]["live_s"] >= before["live_s"]
        assert service.recover() == published
        # A sender may begin again with frames that were analysed before the crash.
        for frame in old_frames:
            service.send(frame)
        service.wait_for_metric("triggers_total", outcome="repeated")
        assert service.status()["live_s"] < before["live_s"] + 0.5

        with Client(service.source, cursor) as client:  # this one lives through a restart
            taken.append(client.receive(60).body)
            service.stop(signal.SIGKILL)
            service.simulator.read(3 * 16384)
            resumed_ns = service.simulator.gps_ns
            service.start()
            service.play(0.5)
            published.append(service.hear(after_s=0.5)[1])
            while len(taken) < 4:
                if (message := client.receive(60)).kind != "status":
                    taken.append(message.body)
        service.catch_up()
        assert [c["seq"] for c in taken] == [1, 2, 3, 4]
        assert taken == published == service.recover()
        assert resumed_ns < service.segments()[-1][0] < resumed_ns + 10**9
        assert service.metric("noise_model_events_total", event="restored") == 1
        assert service.status()["live_s"] == pytest.approx(
            sum(end - start for start, end in service.segments()) / 1e9
        )


def test_a_saved_model_that_no_longer_fits_is_not_used(tmp_path):
    with AntennaService(tmp_path, "modes", command=patched()) as service:
        service.warm_up()
        _, candidate = service.hear()

        def restart_warms_up_again():
            assert service.stop() == 0
            service.start()
            began_ns = service.simulator.gps_ns
            service.warm_up()
            service.catch_up()
            assert service.metric("noise_model_events_total", event="restored") == 0
            assert service.segments()[-1][0] >= began_ns + WARMUP_S * 10**9

        line = Line(frequency_hz=3200, amplitude=3)
        service.simulator = Simulator(
            service.config, 2, start_gps_ns=service.simulator.gps_ns, conditions=[line]
        )
        restart_warms_up_again()

        narrower = replace(
            service.config, search=replace(service.config.search, band_hz=(2960.0, 3450.0))
        )
        service.path.write_text(config_text(narrower, tmp_path))
        restart_warms_up_again()
        assert {line["what"] for line in service.logs() if "does not fit" in line["event"]} == {
            "noise",
            "background",
        }
        assert service.recover() == [candidate]
