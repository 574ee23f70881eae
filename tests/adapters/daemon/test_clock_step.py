import asyncio
import time

from structlog.testing import capture_logs

from ssr.adapters.cli.options import site_at
from ssr.adapters.clock import Clock
from ssr.adapters.daemon.service import Daemon
from tests.adapters.daemon.plain_field import PlainField, write_village
from tests.broker import Mosquitto, wait_for


def test_a_controller_whose_clock_is_an_hour_ahead_holds_and_restores_once_it_is_set(tmp_path):
    error_s = [3600.0]

    class Wrong(Clock):
        def now(self):
            return time.time() + error_s[0]

    def outage(field, records):
        wait_for(lambda: any(record.get("kind") in ("clock", "no_telemetry") for record in records), 120)
        field.fault("line.span", "b", trips="line.middle")
        wait_for(lambda: any(record["event"] == "fault.reported" for record in records))
        assert field.commands == []
        error_s[0] = 0.0
        wait_for(lambda: field.served_kw() == 800, what=lambda: records[-10:])

    async def run(daemon, *arguments):
        running = asyncio.create_task(daemon.run())
        try:
            await asyncio.to_thread(outage, *arguments)
        finally:
            daemon.stop()
            await running

    with Mosquitto(tmp_path) as broker, PlainField(broker.port) as field, capture_logs() as records:
        site = site_at(str(write_village(tmp_path)), broker.url)
        daemon = Daemon(site, state_dir=tmp_path / "state", mode="automatic", clock=Wrong())
        asyncio.run(run(daemon, field, records))
    assert [round(record["by_s"]) for record in records if record["event"] == "clock.stepped"] == [-3600]
    assert (field.did(), field.late, field.unsafe) == (["open line.far", "close line.tie"], [], [])
