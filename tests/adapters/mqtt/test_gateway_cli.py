"""A point map's way through `ssr init` and `ssr check`."""

import json
import sys

import pytest

from ssr.adapters.cli.main import main
from tests.adapters.mqtt.yard import SITE, write_site


@pytest.fixture
def ssr(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ssr", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def with_map(ssr, folder, codec):
    site = write_site(folder)
    code, said, _ = ssr("init", site, "--points", codec)
    assert (code, site.read_text()) == (0, SITE)
    site.write_text(SITE + said[said.index("[gateway]") :])
    return site, folder / "yard-points.csv"


@pytest.mark.parametrize("codec", ["mapped", "sparkplug"])
def test_init_writes_a_map_that_check_passes_and_never_replaces_it_unasked(ssr, tmp_path, codec):
    site, points = with_map(ssr, tmp_path, codec)
    code, said, _ = ssr("check", site, "--json")
    assert (code, json.loads(said)["gateway"][0]) == (0, f"{codec}: 44 status points, 10 command points")
    points.write_text("filled in")
    assert ssr("init", site, "--points", codec)[0] == ssr("init", site, "--force")[0] == 2
    assert points.read_text() == "filled in"


def test_check_names_a_missing_command_and_a_shared_point(ssr, tmp_path):
    site, points = with_map(ssr, tmp_path, "mapped")
    rows = [row for row in points.read_text().splitlines() if "line.tie/set" not in row]
    points.write_text("\n".join(rows).replace("load.pump/status", "line.cb1/status"))
    code, _, errors = ssr("check", site)
    assert code == 2
    assert f"{points}: line.tie has no command point for open, close" in errors
    assert f"load.pump closed and line.cb1 closed ({points}: row 2) are on one point" in errors


def test_sparkplug_without_its_extra_says_what_to_install(ssr, tmp_path, monkeypatch):
    site, _ = with_map(ssr, tmp_path, "sparkplug")
    for name in [name for name in sys.modules if name.startswith("ssr.adapters.mqtt.sparkplug.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "google.protobuf", None)
    code, _, errors = ssr("check", site)
    assert (code, errors) == (
        2,
        "error: Sparkplug needs its extra: pip install 'ssr-controller[sparkplug]'\n",
    )
