import random
import signal
import threading

import pytest

from ssr.adapters.mqtt.client import Connection, Message, Subscription
from ssr.adapters.mqtt.paho_client import READ_AHEAD_BYTES
from ssr.config.broker import Broker
from ssr.config.errors import InputError
from ssr.config.loading import load_site
from tests.broker import Listener, Mosquitto, wait_for


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def speaking(broker, protocol, **settings):
    return Broker(url=broker.url, protocol=protocol, **settings)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_it_subscribes_again_and_sends_nothing_old_after_the_broker_returns(broker, protocol):
    heard, downs = [], []
    connection = Connection(
        speaking(broker, protocol), "test", [("t/#", 1)], on_message=heard.append, on_down=downs.append
    )
    with connection:
        assert connection.wait_up(30)
        # The frozen broker never acknowledges this one, so paho would send it again.
        broker.process.send_signal(signal.SIGSTOP)
        assert connection.publish(Message("t/unacknowledged", b"", 1))
        broker.stop()
        wait_for(lambda: downs)
        assert not connection.publish(Message("t/while-down", b"", 1))
        broker.start()
        assert connection.wait_up(30)
        assert connection.publish(Message("t/fresh", b"", 1))
        wait_for(lambda: heard)
    assert [message.topic for message in heard] == ["t/fresh"]


def test_a_broker_that_falls_silent_is_given_up(broker):
    downs = []
    with Connection(speaking(broker, "5", keepalive_s=1), "test", on_down=downs.append) as connection:
        assert connection.wait_up(30)
        broker.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: downs)
        assert not connection.connected


def test_a_command_that_is_not_acknowledged_ends_the_session_long_before_the_keepalive(broker):
    downs = []
    with Connection(speaking(broker, "5", keepalive_s=600), "test", on_down=downs.append) as connection:
        assert connection.wait_up(30)
        broker.process.send_signal(signal.SIGSTOP)
        assert connection.publish(Message("command", b"", 1), expiry_s=1)
        assert "unacknowledged" in wait_for(lambda: downs)[0]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_burst_arrives_whole_and_in_order_however_it_falls_across_reads(broker, protocol):
    sizes = [number * 37 % 300 for number in range(800)]
    sizes[100:100] = READ_AHEAD_BYTES - 1, READ_AHEAD_BYTES, 40 * READ_AHEAD_BYTES
    payloads = [random.Random(size).randbytes(size) for size in sizes]
    with Listener(speaking(broker, protocol), "t") as heard:
        for payload in payloads:
            heard.publish("t", payload, qos=0)
        wait_for(lambda: len(heard.messages) == len(payloads))
    assert [message.payload for message in heard.messages] == payloads


def test_a_renewed_session_has_a_new_will_and_the_old_one_is_never_sent(broker):
    wills = (Message("will", str(number).encode(), 1) for number in range(9))
    ups, downs = threading.Semaphore(0), []
    with (
        Listener(broker.settings, "will") as listener,
        Connection(
            broker.settings, "test", will=lambda: next(wills), on_up=ups.release, on_down=downs.append
        ) as connection,
    ):
        assert ups.acquire(timeout=30)
        connection.renew()
        assert ups.acquire(timeout=30)
        assert downs == []
        connection.reconnect()
        assert wait_for(lambda: listener.json("will")) == [1]


def test_a_callback_that_raises_does_not_end_the_session(broker):
    heard, ups = [], []

    def take(message):
        heard.append(message.payload)
        raise ValueError("a bug")

    with Connection(
        broker.settings, "test", [("t", 1)], on_message=take, on_up=lambda: ups.append(1)
    ) as link:
        assert link.wait_up(30)
        for payload in (b"1", b"2"):
            link.publish(Message("t", payload, 1))
        wait_for(lambda: len(heard) == 2)
    assert len(ups) == 1


def test_the_will_is_made_afresh_for_each_session_and_not_sent_on_a_clean_close(broker):
    wills = (Message("will", str(number).encode(), 1) for number in range(9))
    ups = threading.Semaphore(0)
    with Listener(broker.settings, "will") as listener:
        with Connection(broker.settings, "test", will=lambda: next(wills), on_up=ups.release) as connection:
            for _ in range(2):
                assert ups.acquire(timeout=30)
                connection.reconnect()
            assert ups.acquire(timeout=30)
        listener.publish("will", "end")
        wait_for(lambda: "end" in listener.json("will"))
    assert listener.json("will") == [0, 1, "end"]


def test_a_live_message_sent_as_retained_is_flagged_when_asked(broker):
    heard = []
    topics = [Subscription("strict", 1, retain_as_published=True), Subscription("plain", 1)]
    with Connection(broker.settings, "test", topics, on_message=heard.append) as connection:
        assert connection.wait_up(30)
        for topic in ("strict", "plain"):
            connection.publish(Message(topic, b"x", 1, retain=True))
        wait_for(lambda: len(heard) == 2)
    assert {message.topic: message.retain for message in heard} == {"strict": True, "plain": False}


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("mqtt://broker", "mqtt://broker:1883"),
        ("MQTTS://ann:s3cret%2F@Broker/", "mqtts://broker:8883"),
        ("mqtt://[::1]:1884", "mqtt://[::1]:1884"),
    ],
)
def test_a_url_is_shown_without_its_password(url, shown):
    settings = Broker().at(url)
    assert str(settings.address) == shown
    assert "s3cret" not in repr(settings) + repr(settings.address) + settings.model_dump_json()


@pytest.mark.parametrize(
    "url",
    ["ann:s3cret@host:1883", "http://ann:s3cret@host", "mqtt://ann:s3cret/x@host", "mqtt://ann:s3cret", ""],
)
def test_a_mistyped_url_is_refused_without_quoting_it(url, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(f'version = 1\nname = "x"\nfeeder.model = "x.dss"\nbroker.url = "{url}"\n')
    for attempt in (lambda: Broker().at(url), lambda: load_site(site)):
        with pytest.raises(InputError, match="must") as refusal:
            attempt()
        assert "s3cret" not in str(refusal.value)
