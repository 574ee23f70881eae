"""The study case on Mosquitto through each foreign dialect. The clock skips the waits between steps."""

import asyncio
import time

import pytest

from ssr.adapters.daemon.service import Daemon
from ssr.adapters.demo.pace import SkippingClock
from ssr.adapters.mqtt.starter import starter_section, write_starter_map
from ssr.adapters.simulator.field import Field
from ssr.adapters.simulator.runner import Runner
from ssr.adapters.sites import open_site
from ssr.config.loading import CASES, load_site
from ssr.config.scenario import load_scenario
from tests.broker import Listener, Mosquitto

STATUS = "ssr/ieee123/status"


def site_with(folder, codec, url):
    """Time-outs are long in site time, so that a loaded machine does not pass for a stuck switch."""
    text = (CASES / "ieee123.toml").read_text().replace('"ieee123.dss"', repr(str(CASES / "ieee123.dss")))
    text = text.replace(
        "[control]", "[control]\ncommand_timeout_s = 200\nstale_after_s = 1800\ndeadline_s = 60"
    )
    text = text.replace("horizon = 7", "horizon = 3")
    path = folder / "site.toml"
    path.write_text(f'{text}\n[broker]\nurl = "{url}"\n{starter_section(codec, "points.csv")}')
    return load_site(path)


def german_point_list(feeder):
    """Inverted contacts, watts, bare words for commands; semicolons and decimal commas."""
    rows = ["Datenpunktliste Süd;;", "", "Device;Field;Topic;Path;Scale;Invert;Values"]
    for number, name in enumerate([*feeder.switches, *sorted(feeder.switchable)]):
        rows += [
            f"{name.upper()};closed;süd/feld{number}/meldung;stellung.aus;;WAHR;",
            f"{name};command.action;süd/feld{number}/befehl;;;;AUS=open|EIN=close",
        ]
    for name in feeder.units:
        status, order = f"süd/{name}/messwerte", f"süd/{name}/sollwerte"
        rows += [
            f"{name};running;{status};steht;;WAHR;",
            f"{name};available;{status};gestört;;WAHR;",
            *(f"{name};kw_{phase};{status};W[{at}];0,001;;" for at, phase in enumerate("abc")),
            f"{name};kvar;{status};var;0,001;;",
            f"{name};command.action;süd/{name}/befehl;;;;1=start|0=stop",
            f"{name};command.mode;{order};betrieb;;;Insel=forming|Netz=following",
            f"{name};command.kw;{order};W;0,001;;",
            f"{name};command.kvar;{order};var;0,001;;",
            f"{name};command.voltage_pu;{order};prozent;0,01;;",
        ]
    return "\r\n".join([*rows, ";;;;;;", "vsource.source;live;süd/netz/ausfall;;;WAHR;"]).encode("cp1252")


async def until(condition, status, clock):
    """Little time is skipped while the planner or a device is at work, since the machine may be slow."""
    limit = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < limit, status()
        if status():
            hurry = {"planning": 0.0, "switching": 0.1 if status()["unknown"] == [] else 5.0}
            clock.skip(hurry.get(status()["activity"], 3.0))
        await asyncio.sleep(0.02)


async def restore(site, folder, heard, interrupt=None):
    def status():
        return (heard.json(STATUS) or [{}])[-1]

    def restored():
        return status().get("served_kw") == 3370 and not status()["in_flight"]

    clock = SkippingClock(speed=20)
    daemon = Daemon(site, state_dir=folder / "state", mode="automatic", clock=clock)
    with Field(site, load_scenario("blackout"), clock.now()) as field:
        runner = Runner(site, field, clock, lambda: None)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(daemon.run())
            if interrupt:
                await interrupt(site, field, clock, status)
            tasks.create_task(runner.run())
            try:
                await until(restored, status, clock)
            finally:
                daemon.stop()
                runner.stop()
        assert field.violations == []
        assert field.truth.served_kw == 3370


@pytest.mark.slow
def test_restoration_through_a_point_map(tmp_path):
    (tmp_path / "points.csv").write_bytes(german_point_list(open_site("ieee123")[0]))
    topics = (STATUS, "ssr/+/command/#", "ssr/+/scada/#", "süd/+/befehl")
    with Mosquitto(tmp_path) as broker, Listener(broker.settings, *topics) as heard:
        asyncio.run(restore(site_with(tmp_path, "mapped", broker.url), tmp_path, heard))
    assert {each.payload for each in heard.messages if each.topic != STATUS} >= {b"EIN", b"1"}
    assert {each.topic for each in heard.messages if each.topic.startswith("ssr/")} == {STATUS}


@pytest.mark.slow
def test_restoration_through_sparkplug_outlives_a_death_in_mid_step(tmp_path):
    async def die_in_mid_step(site, field, clock, status):
        def commands():
            return sum("/DCMD/" in each.topic for each in heard.messages)

        def on_turn():
            # Commands have arrived and are not yet carried out, so none of them is confirmed.
            if field.truth.served_kw > 500 and commands() > field.outcomes["obeyed"]:
                first.stop()

        first = Runner(site, field, clock, on_turn)
        life = asyncio.create_task(first.run())
        await until(life.done, status, clock)
        await life
        await until(lambda: "line.sw1" in status()["unknown"], status, clock)
        assert field.truth.served_kw < 3370
        sent, long_after = commands(), status()["ts"] + 2.5 * site.control.command_timeout
        await until(lambda: status()["ts"] > long_after, status, clock)
        assert (commands(), status()["given_up"]) == (sent, [])

    write_starter_map(open_site("ieee123")[0], "sparkplug", tmp_path / "points.csv")
    with Mosquitto(tmp_path) as broker:
        with Listener(broker.settings, STATUS, "spBv1.0/+/DCMD/#", "spBv1.0/STATE/#") as heard:
            asyncio.run(
                restore(site_with(tmp_path, "sparkplug", broker.url), tmp_path, heard, die_in_mid_step)
            )
        assert heard.json("spBv1.0/STATE/ssr-ieee123")[0]["online"] is True
