"""The example Mosquitto configuration as shipped, with only its paths and its port changed."""

import subprocess

import pytest

from ssr.adapters.mqtt.client import Connection
from ssr.config.broker import Broker
from ssr.config.errors import InputError
from tests.broker import Listener, Mosquitto, wait_for
from tests.needs import ROOT, program

EXAMPLE = ROOT / "config" / "mosquitto"
USERS = ("controller", "gateway", "operator", "viewer")


def certificate(folder, name, *options):
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key")
    command = [
        program("openssl"),
        "req",
        "-x509",
        *key,
        "-subj",
        f"/CN={name}",
        "-out",
        f"{name}.crt",
        *options,
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mosquitto")
    certs = folder / "certs"
    certs.mkdir()
    signed = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certificate(certs, "ca", "-addext", "keyUsage=keyCertSign")
    certificate(certs, "other-ca")
    certificate(certs, "broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate(certs, "controller", *signed)
    (folder / "passwords").write_text("".join(f"{user}:{user}-secret\n" for user in USERS))
    subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True, capture_output=True)
    for user in USERS:
        (folder / user).write_bytes(f"\ufeff{user}-secret\r\n".encode())
    (folder / "ssr.acl").write_text((EXAMPLE / "ssr.acl").read_text())
    return folder


def example(folder):
    text = (EXAMPLE / "mosquitto.conf").read_text()
    return text.replace("listener 8883\n", "").replace("/etc/mosquitto", str(folder))


@pytest.fixture(scope="module")
def broker(folder):
    with Mosquitto(folder, example(folder), "mqtts") as running:
        yield running


def login(broker, folder, user, **changes):
    settings = {"url": broker.url, "ca_file": folder / "certs/ca.crt"}
    if user:
        settings |= {"username": user, "password_file": folder / user}
    return Broker(**settings | changes)


def why_refused(settings):
    reasons = []
    with Connection(settings, "test", on_down=reasons.append) as connection:
        wait_for(lambda: reasons or connection.connected)
        assert not connection.connected
    return reasons[0]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_each_topic_can_be_published_by_one_user_alone(broker, folder, protocol):
    owners = dict.fromkeys(("command/line.sw1", "status", "plan", "alarm", "answer"), "controller")
    owners |= dict.fromkeys(("scada/line.sw1", "ami/load.a/1", "oms/line.l1", "forecast"), "gateway")
    owners |= {"operator": "operator"}
    with Listener(login(broker, folder, "viewer"), "ssr/#") as viewer:
        for user in ("viewer", *USERS[:3]):
            with Listener(login(broker, folder, user, protocol=protocol)) as sender:
                for topic in owners:
                    sender.publish(f"ssr/site/{topic}", user)
            refused = sum(owner != user for owner in owners.values())
            assert len(sender.denied) == (refused if protocol == "5" else 0)
        wait_for(lambda: "operator" in viewer.json("ssr/site/operator"))
    heard = [
        (message.topic.removeprefix("ssr/site/"), message.payload.decode()) for message in viewer.messages
    ]
    assert sorted(heard) == sorted((topic, f'"{user}"') for topic, user in owners.items())


def test_each_user_hears_what_it_needs(broker, folder):
    needs = {
        ("controller", "gateway"): ("command/dg1",),
        ("gateway", "controller"): ("scada/dg1", "ami/load.a", "oms/bus.1", "forecast"),
        ("operator", "controller"): ("operator",),
        ("controller", "controller"): ("status",),
        ("controller", "operator"): ("status", "plan", "answer"),
    }
    for (sender, receiver), names in needs.items():
        topics = [f"ssr/site/{name}" for name in names]
        with (
            Listener(login(broker, folder, receiver), *topics) as heard,
            Listener(login(broker, folder, sender)) as link,
        ):
            for topic in topics:
                link.publish(topic, 1)
            wait_for(lambda heard=heard, topics=topics: len(heard.messages) >= len(topics))
        assert [message.topic for message in heard.messages] == topics


def test_a_missing_or_wrong_password_is_refused(broker, folder):
    assert "Not authorized" in why_refused(login(broker, folder, None))
    assert "Not authorized" in why_refused(
        login(broker, folder, "controller", password_file=folder / "viewer")
    )


def test_the_environment_comes_before_the_site_file(broker, folder, monkeypatch):
    monkeypatch.setenv("SSR_BROKER_USERNAME", "operator")
    monkeypatch.setenv("SSR_BROKER_PASSWORD", "operator-secret")
    with Listener(login(broker, folder, "controller"), "ssr/site/operator") as operator:
        operator.publish("ssr/site/operator", 1)
        assert wait_for(lambda: operator.json("ssr/site/operator")) == [1]


def test_the_brokers_certificate_and_name_are_verified(broker, folder):
    for ca_file in (folder / "certs/other-ca.crt", None):
        assert "CERTIFICATE_VERIFY_FAILED" in why_refused(login(broker, folder, "viewer", ca_file=ca_file))
    by_another_name = broker.url.replace("127.0.0.1", "localhost")
    assert "mismatch" in why_refused(login(broker, folder, "viewer", url=by_another_name))


def test_a_client_certificate_names_the_user(folder):
    settings = example(folder).replace("#require_", "require_").replace("#use_identity", "use_identity")
    ours = {"cert_file": folder / "certs/controller.crt", "key_file": folder / "certs/controller.key"}
    with Mosquitto(folder, settings, "mqtts") as broker:
        assert why_refused(login(broker, folder, "controller"))
        with Listener(login(broker, folder, None, **ours), "ssr/site/status") as controller:
            controller.publish("ssr/site/status", 1)
            assert wait_for(lambda: controller.json("ssr/site/status")) == [1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password_file": "absent"}, "absent: cannot read the broker's password"),
        ({"username": None}, "needs a user"),
        ({"ca_file": __file__}, "cannot load broker.ca_file"),
        ({"cert_file": "absent.crt"}, "absent.crt: cannot load"),
        ({"url": "mqtt://127.0.0.1:1"}, "has no TLS"),
    ],
)
def test_unusable_credentials_are_bad_input(broker, folder, changes, message):
    with pytest.raises(InputError, match=message):
        Connection(login(broker, folder, "viewer", **changes), "test")
