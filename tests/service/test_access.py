"""CURVE on the input, the output and recovery."""

import msgpack
import zmq
from antenna_service import PATIENCE_S, AntennaService, patched

from pipeline.network.source import Source
from pipeline.transport.keys import create_pair, load_pair


def test_listed_keys_are_served_and_strangers_are_refused(tmp_path):
    names = ("service", "sender", "clients/friend", "stranger")
    service_pair, sender, friend, stranger = (
        load_pair(create_pair(tmp_path / name)[1]) for name in names
    )
    security = {
        "secret_key": "service.key_secret",
        "allowed_clients": "clients",
        "input_server_key": "sender.key",
    }
    keys = {"sender_secret": sender[1], "consumer_keys": (service_pair[0], friend)}
    with AntennaService(tmp_path, command=patched(), security=security, **keys) as service:
        service.warm_up()
        addresses = service.source.endpoint, service.source.recovery_endpoint
        for source in (Source(*addresses, service_pair[0], stranger), Source(*addresses)):
            with (
                source.connect(zmq.SUB, addresses[0]) as output,
                source.connect(zmq.DEALER, addresses[1]) as recovery,
            ):
                if recovery.poll(200, zmq.POLLOUT):
                    recovery.send_multipart(
                        [b"", msgpack.packb({"v": 1, "after_seq": 0})], zmq.NOBLOCK
                    )
                service.until(lambda: service.logs("connection refused"))
                service.hear()
                assert service.recover() == service.candidates
                service.status()
                assert not output.poll(0) and not recovery.poll(0)
        assert service.metric("recovery_requests_total") == 2
        assert service.logs("connection refused")[0]["public_key"] == stranger[0].decode()

        # Another sender at the same address never gets a subscription, so none of its frames is
        # believed.
        service.close_sender()
        with zmq.Context() as context, context.socket(zmq.XPUB) as impostor:
            impostor.linger = 0
            impostor.curve_secretkey = stranger[1]
            impostor.curve_server = True
            with impostor.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL) as failures:
                impostor.bind(service.config.input.endpoint)
                assert failures.poll(PATIENCE_S * 1000)
                impostor.disable_monitor()
            assert not impostor.poll(0)
        assert service.stop() == 0
