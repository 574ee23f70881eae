"""The client against brokers that limit it, refuse it, or do not speak MQTT 5."""

import asyncio
import time

import pytest

from ssr.adapters.demo.broker import embedded_broker
from ssr.adapters.mqtt import session
from ssr.adapters.mqtt.client import Connection, Message
from ssr.config.broker import Broker
from tests.broker import GuardedMosquitto, Listener, Mosquitto, Relay, wait_for

CONNECT, CONNACK, PUBLISH, PUBACK, PINGREQ = 1, 2, 3, 4, 12
WILL = Message("will", b"gone", 1, retain=True)


def kind(packet):
    return packet[0] >> 4


def is_five(packet):
    return kind(packet) == CONNECT and b"MQTT\x05" in packet


def limited(folder, settings):
    return Mosquitto(folder, f"allow_anonymous true\n{settings}")


def connack(properties):
    return bytes([CONNACK << 4, 3 + len(properties), 0, 0, len(properties), *properties])


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(session, "HANDSHAKE_S", 1.0)
    monkeypatch.setattr(session, "ASK_AGAIN_S", 0.1)


def test_the_largest_message_passes_and_a_larger_one_is_kept_back(tmp_path):
    downs, heard = [], []
    topics = [(f"gateway/{'long/' * 20}{number}", 1) for number in range(50)]
    with (
        limited(tmp_path, "max_packet_size 700") as broker,
        Connection(broker.settings, "test", topics, on_message=heard.append, on_down=downs.append) as link,
    ):
        assert link.wait_up(30)
        topic = topics[-1][0]
        assert 550 < (room := link.room(topic)) < 700 - len(topic)
        assert not link.publish(Message(topic, b"x" * (room + 1), 1))
        assert link.publish(Message(topic, b"x" * room, 1), expiry_s=30)
        assert len(wait_for(lambda: heard)[0].payload) == room
    assert downs == []


def test_a_limit_on_size_that_is_not_stated_is_learnt(tmp_path):
    taken = []

    def send():
        link.publish(Message("plan", b"x" * min(5000, link.room("plan")), 1))

    with limited(tmp_path, "max_packet_size 1500") as broker:
        settings = Broker(url=broker.url, protocol="3.1.1")
        link = Connection(settings, "test", on_up=send, on_answer=lambda message, _: taken.append(message))
        with link:
            assert len(wait_for(lambda: taken)[0].payload) == 1250


def test_no_more_than_the_receive_maximum_is_in_flight(broker):
    flying = [0]

    def meddle(packet, outward):
        if kind(packet) == PUBACK:
            time.sleep(0.005)
        if kind(packet) in (PUBLISH, PUBACK):
            flying.append(flying[-1] + (1 if outward else -1))
        return connack([0x21, 0, 3]) if kind(packet) == CONNACK else packet

    with Relay(broker, meddle) as relay, Listener(broker.settings, "t") as heard:
        with Listener(relay.settings) as sender:
            for number in range(40):
                sender.publish("t", number)
        wait_for(lambda: len(heard.messages) == 40)
    assert (max(flying), heard.json("t")) == (3, list(range(40)))


def test_a_broker_with_no_qos_1_and_no_retained_messages_is_asked_for_neither(tmp_path):
    downs = []
    with (
        limited(tmp_path, "max_qos 0\nretain_available false") as broker,
        Listener(broker.settings, "t", "will") as heard,
        Connection(broker.settings, "test", will=lambda: WILL, on_down=downs.append) as link,
    ):
        assert link.wait_up(30)
        assert link.publish(Message("t", b"1", 1, retain=True))
        wait_for(lambda: heard.messages)
        assert (downs, link.protocol) == ([], "5")
        link.reconnect()
        wait_for(lambda: len(heard.messages) == 2)


@pytest.mark.parametrize(("ours", "theirs"), [(600, 1), (1, 0)])
def test_pings_keep_to_the_shorter_keepalive_and_never_stop(broker, ours, theirs):
    seen = []

    def meddle(packet, _):
        seen.append(kind(packet))
        return connack([0x13, 0, theirs]) if kind(packet) == CONNACK else packet

    with Relay(broker, meddle) as relay, Listener(Broker(url=relay.url, keepalive_s=ours)):
        wait_for(lambda: PINGREQ in seen, 30)


def test_a_broker_without_wildcards_is_not_sent_one(broker):
    def meddle(packet, _):
        return connack([0x28, 0]) if kind(packet) == CONNACK else packet

    with Relay(broker, meddle) as relay, Listener(relay.settings, "a/#", "b") as heard:
        assert list(heard.connection.refused) == ["a/#"]


def test_the_properties_of_a_message_are_passed_over(broker):
    def meddle(packet, outward):
        if kind(packet) != PUBLISH or outward:
            return packet
        body = b"\x00\x01t" + b"\xcb\x01" + b"\x03\x00\xc8" + b"j" * 200 + b"42"
        return bytes([PUBLISH << 4, len(body) & 0x7F | 0x80, len(body) >> 7]) + body

    with Relay(broker, meddle) as relay, Listener(relay.settings, "t") as heard:
        heard.publish("t", 0, qos=0)
        assert wait_for(lambda: heard.json("t")) == [42]


@pytest.mark.parametrize("mishap", ["slow", "hangs up"])
@pytest.mark.parametrize("times", [1, 2])
def test_a_failed_handshake_is_no_reason_to_leave_mqtt_5(broker, impatient, mishap, times):
    left = [None] * times

    def meddle(packet, _):
        if is_five(packet) and left:
            left.pop()
            time.sleep(1.5 * (mishap == "slow"))
            raise OSError
        return packet

    with Relay(broker, meddle) as relay, Listener(relay.settings) as heard:
        assert heard.connection.protocol == "5"


def test_a_broker_that_hangs_up_on_mqtt_5_gets_3_1_1_until_it_is_upgraded(broker):
    old = [True]

    def meddle(packet, _):
        if is_five(packet) and old:
            raise OSError
        return packet

    with Relay(broker, meddle) as relay, Listener(relay.settings) as heard:
        link = heard.connection
        assert link.protocol == "3.1.1"
        old.clear()
        link.reconnect()
        wait_for(lambda: link.connected and link.protocol == "5")


def test_amqtt_gets_3_1_1_whether_it_refuses_5_or_says_nothing(impatient):
    async def protocols():
        async with embedded_broker() as url:
            for will in (None, WILL):
                with Connection(Broker(url=url), "test", will=lambda will=will: will) as link:
                    assert link.wait_up(30)
                    assert link.protocol == "3.1.1"

    asyncio.run(protocols())


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_refused_subscription_is_named_and_made_once_it_may_be(tmp_path, impatient, protocol):
    with (
        GuardedMosquitto(tmp_path, subscribe=["scada/#"]) as broker,
        Listener(Broker(url=broker.url, protocol=protocol), "scada/#", "oms/#") as heard,
    ):
        assert list(heard.connection.refused) == ["oms/#"]
        heard.publish("oms/line.l1", "tagged", retain=True)
        broker.mend()
        wait_for(lambda: heard.json("oms/") and not heard.connection.refused)
    assert [text.partition(":")[0] for text in heard.denied] == ["subscription to oms/#"]


def test_a_broker_that_refuses_a_message_by_ending_the_session_is_understood(broker):
    def meddle(packet, _):
        return b"\xe0\x01\x87" if kind(packet) == PUBACK else packet

    with Relay(broker, meddle) as relay, Listener(relay.settings) as sender:
        sender.publish("command", 1)
        assert wait_for(lambda: sender.denied) == ["publication to command: Not authorized"]


def test_a_probe_learns_the_brokers_verdict_and_delivers_nothing(tmp_path):
    verdicts = []
    with GuardedMosquitto(tmp_path, publish=["end"]) as broker, Listener(broker.settings, "#") as heard:
        with Connection(broker.settings, "test", on_answer=lambda _, why: verdicts.append(why)) as link:
            assert link.wait_up(30)
            link.probe("command", b"{}")
            wait_for(lambda: verdicts)
            broker.mend()
            link.probe("command", b"{}")
            assert wait_for(lambda: verdicts[1:] and verdicts) == ["Not authorized", None]
        heard.publish("end", 1)
        assert [message.topic for message in wait_for(lambda: heard.messages)] == ["end"]
