"""`ssr init`, `ssr check` and `ssr plan`, one after the other, as a new user runs them."""

import re
from pathlib import Path

import pytest

from ssr.config.loading import load_site
from tests.adapters.opendss.models import KINDS, SHARED, write_model
from tests.needs import ROOT, reference

SMALL = ROOT / "tests/cases/small"
RATED = "edit line.head normamps=300\nedit line.trunk emergamps=400"


def restored_kw(plan):
    return plan["steps"][-1]["restored_kw"]


@pytest.mark.parametrize(
    ("name", "fault", "kw"),
    [
        ("ieee13", "line.692675", 3466 - 170 - 843),
        ("ieee34", "line.l5", 0),
        ("ieee37", "line.l5", 0),
        ("ieee123", "line.l105", 3490 - 320),
    ],
)
def test_the_ieee_feeders_unedited(name, fault, kw, ssr):
    ssr("init", reference(SHARED[name]), "-o", "site.toml")
    assert ssr("check", "site.toml", "--json")["max_voltage_error_pu"] < 0.001
    assert restored_kw(ssr("plan", "site.toml", "--fault", fault, "--json")) == pytest.approx(kw, abs=1)


@pytest.mark.slow
def test_the_linear_flow_on_a_long_heavily_loaded_feeder(ssr):
    report = ssr("check", reference(SHARED["ieee8500"]), "--json")
    assert report["max_voltage_error_pu"] < 0.001


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_comes_back_whole_from_a_blackout(kind, ssr, tmp_path):
    ssr("init", write_model(tmp_path, KINDS[kind]))
    report = ssr("check", "model.toml", "--json")
    assert report["max_voltage_error_pu"] < 1e-4 and report["transfer_voltage_error_pu"] < 1e-3
    plan = ssr("plan", "model.toml", "--start", "blackout", "--json")
    assert restored_kw(plan) == pytest.approx(report["load_kw"], abs=0.01)


def test_every_example_in_a_new_site_file_works(ssr, tmp_path):
    for body in ("", KINDS["generation"] + "\n" + KINDS["regulator"] + KINDS["capacitor control"]):
        ssr("init", write_model(tmp_path, body), "--force")
        site = Path("model.toml")
        site.write_text(re.sub(r"(?m)^#(?=\S)", "", site.read_text()))
        generators = ssr("check", site, "--json")["generators"]
        assert generators == (["standby", "plain", "limited", "battery", "roof"] if body else ["dg1"])
        plan = ssr("plan", site, "--fault", "vsource.source", "--steps", 6, "--json")
        assert plan["steps"][-1]["generators"][generators[0]]["mode"] == "forming"
        assert restored_kw(plan) >= 200


def test_an_offered_battery_can_carry_an_island(ssr, tmp_path):
    ssr("init", write_model(tmp_path, "new storage.b bus1=c kv=12.47 kwrated=900 kva=900 kwhrated=2000"))
    site = Path("model.toml")
    text = re.sub(r"(?m)^#(?=\S)", "", site.read_text()).replace("black_start = false", "black_start = true")
    site.write_text(text)
    assert restored_kw(ssr("plan", site, "--fault", "line.head", "--steps", 1, "--json")) == 200
    site.write_text(re.sub("q_kvar.*", "", text))
    assert "b: its q_kvar lets it give no reactive power" in ssr("check", site)


def test_init_loses_nothing_and_keeps_the_path_relative(ssr, tmp_path):
    folder = tmp_path / 'Los Álamos "north"'
    folder.mkdir()
    model = write_model(folder).rename(folder / "Master.DSS")
    ssr("init", model)
    site = Path("los-álamos-north.toml")
    assert load_site(site).feeder.model == model and str(tmp_path) not in site.read_text()
    site.write_text("mine")
    assert "--force" in ssr("init", model, code=2)
    assert site.read_text() == "mine"
    assert "cannot be written" in ssr("init", model, "-o", "gone/site.toml", code=2)
    assert "gone.dss: no such file" in ssr("init", "gone.dss", code=2)


@pytest.mark.parametrize(
    ("body", "warning"),
    [
        (KINDS["tie to a dummy bus"], "line.dummy: ends at the dummy bus c_open"),
        (KINDS["single-phase switches"], "line.p1: is not taken as remote"),
        (KINDS["a switch in one phase"], "line.third: is not taken as remote"),
        (KINDS["parallel lines and a loop"], "line.round2: other lines join its two ends"),
        (KINDS["second source"] + "\nenable line.between", "in a loop or between sources"),
        (KINDS["normally dead section"], "bus.d: its block has load, but no supply"),
        ("new load.x bus1=c.1 phases=1 kv=12.47 kw=9", "load.x: its kV is far"),
        (
            KINDS["centre tap"] + "new load.x bus1=house.3 phases=1 kv=0.12",
            "load.x: is on a phase that has no",
        ),
        (
            "new line.n phases=1 bus1=a.4 bus2=b.4\nnew reactor.earth phases=1 bus1=a.4 r=1 x=0",
            "line.n: carries only a neutral",
        ),
        ("edit line.tie phases=1 bus1=a.1 bus2=c.1\nopen line.tie 1", "line.tie: this tie can never be used"),
        ("new line.x bus1=b bus2=c enabled=no", "line.x: this tie can never be used, since no switch parts"),
        (
            "new line.x bus1=c bus2=spare enabled=no",
            "line.x: this tie can never be used, since there is no load",
        ),
        (KINDS["delta-wye"] + "new line.x bus1=a bus2=lv enabled=no", "since it joins 4.16 kV to 12.47 kV"),
        ("new line.x bus1=c bus2=c.4.5.6 switch=yes", "line.x: ends on spare nodes of its own bus"),
        ("", "2 lines have no rating (line.head, line.trunk)"),
        ("edit line.trunk length=1,5", "line.trunk: in `length=1,5` the comma ends the number"),
        ('edit load.a\n~ kw="1,200"', "load.a: in `kw="),
        (KINDS["wye-wye"] + "edit transformer.t kvas=[1,500 1,500]", "transformer.t: in `kvas="),
        ("new generator.g bus1=c kw=9 pf=95 enabled=no", "generator.g: has a power factor of 95"),
        ("batchedit line..* switch=no\nclose line.tie 1", "there are no remote switches"),
    ],
)
def test_check_warns_of_what_will_disappoint(body, warning, ssr, tmp_path):
    assert not ssr("check", write_model(tmp_path, RATED), "--json")["warnings"]
    assert warning in "\n".join(ssr("check", write_model(tmp_path, body), "--json")["warnings"])


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("max_unbalance = 10", "dg1: max_unbalance is a ratio"),
        ("max_overload = 10", "dg1: max_overload is a share, so 10 lets it bear 5,500 kW"),
        ("kva = 0.6", "dg1: its kva of 0.6"),
        ("voltage_pu = [1.1, 1.2]", "dg1: its voltage_pu is outside"),
        ("[islands]\nreserve = 20", "islands.reserve: is a share"),
    ],
)
def test_check_warns_of_figures_in_the_wrong_unit(setting, warning, ssr, tmp_path):
    ssr("init", write_model(tmp_path, RATED))
    site = Path("model.toml")
    site.write_text(re.sub(r"(?m)^#(?=\S)(?!max_overload)", "", site.read_text()) + setting)
    (found,) = ssr("check", site, "--json")["warnings"]
    assert found.startswith(warning)


@pytest.mark.parametrize(
    "body",
    [
        KINDS["open-delta regulator"],
        KINDS["regulator"] + "\nnew line.bypass bus1=c bus2=r switch=yes\nopen line.bypass 1",
        KINDS["wye-wye"] + "edit transformer.t,kvas=[500,500],xhl=5,%rs=(1, 1) ! was kva=1,500",
    ],
)
def test_check_sees_no_slip_in_what_only_looks_like_one(body, ssr, tmp_path):
    assert not re.search("bypassed|comma", ssr("check", write_model(tmp_path, body)))


def test_a_shorted_regulator_is_named_and_the_loads_are_not_blamed(ssr):
    (warning,) = ssr("check", SMALL / "shorted-regulator.toml", "--json")["warnings"]
    assert warning.startswith("transformer.reg: this regulator is bypassed by line.short,")


def test_a_bus_suffix_that_is_no_number_is_valid(ssr):
    assert ssr("check", SMALL / "bus-suffix.dss", "--json")["load_kw"] == 100


def test_ideal_switches_are_given_an_impedance(ssr):
    report = ssr("check", SMALL / "ideal-switches.dss", "--json")
    assert [note.partition(":")[0] for note in report["approximated"]] == ["line.s1", "line.s2"]
    assert "0.1 milliohm" in report["approximated"][0] and not report["broken_when_healthy"]


def test_a_power_factor_in_per_cent_is_named(ssr):
    assert "pvsystem.pv: has a power factor of 95" in ssr("check", SMALL / "pf-in-percent.dss", code=2)


def test_a_thousands_comma_is_named(ssr):
    (warning,) = ssr("check", SMALL / "thousands-comma.dss", "--json")["warnings"]
    assert warning.startswith("load.school: in `kw=1,200`") and "line 10" in warning


def test_solar_is_offered_and_once_listed_lets_the_battery_carry_its_island(ssr):
    ssr("init", SMALL / "unlisted-solar.dss", "-o", "site.toml")
    assert load_site("site.toml").control.restore_within_s == 900
    text = re.sub(r"(?m)^#(?=\S)(?!\[cold|factor|hold|decay)", "", Path("site.toml").read_text())
    Path("site.toml").write_text(text.replace("black_start = false", "black_start = true"))
    units = [(unit.element, unit.kind) for unit in load_site("site.toml").generator]
    assert units == [("storage.bat", "storage"), ("pvsystem.pv", "solar")]
    assert restored_kw(ssr("plan", "site.toml", "--fault", "line.la", "--steps", 2, "--json")) == 900


def test_check_gives_each_relays_reach(ssr, tmp_path):
    relays = "\nnew relay.cb line.head phasetrip=15\nnew recloser.r line.s1 phasetrip=2000"
    model = write_model(tmp_path, RATED + relays)
    report = ssr("check", model, "--json")
    assert [relay["relay"] for relay in report["relays"]] == ["recloser.r", "relay.cb"]
    # To ground at c, by hand: 3 × 7.34 kV over |2 Z1 + Z0| = |3.3 + j8.2| ohms.
    assert report["relays"][0]["fault_a"] == pytest.approx(2500, rel=0.02)
    short, loaded = report["warnings"]
    assert short.startswith("recloser.r: falls short") and loaded.startswith("relay.cb: the healthy load")
    assert "recloser.r: reach 1.2" in ssr("check", model)


def test_a_healthy_model_that_circles_a_loads_band_edge_is_read(ssr, tmp_path):
    text = (SMALL / "band-edge.dss").read_text()
    (tmp_path / "edge.dss").write_text(re.sub(r"(?im)^new load\.a[12] .*", "", text))
    assert ssr("check", "edge.dss", "--json")["ok"]


def test_check_gives_a_forecasts_zone_and_says_if_it_is_over(ssr, tmp_path):
    ssr("init", write_model(tmp_path, RATED))
    with Path("model.toml").open("a") as site:
        site.write('[solar]\nforecast = "sun.csv"')
    Path("sun.csv").write_text("time (UTC+2),share (%)\n1 Jun 2001 06:00,0\n1 Jun 2001 12:00,80")
    text = ssr("check", "model.toml")
    assert "2001-06-01 06:00 to 2001-06-01 12:00, peak 0.8 of rating; times are in UTC+02:00" in text
    assert "sun.csv lies wholly in the past" in text
    Path("sun.csv").write_text("time,share\n06:00,0\n12:00,0.8")
    text = ssr("check", "model.toml")
    assert "this machine's zone" in text and "past" not in text


def test_init_says_that_it_left_switches_out(ssr, tmp_path):
    assert "leaves out 1 of" in ssr("init", write_model(tmp_path, KINDS["a switch in one phase"]))


def test_check_reports_in_words(ssr, tmp_path):
    body = KINDS["volt-var control"] + "\nedit line.head emergamps=5\nedit vsource.source pu=1.07"
    text = ssr("check", write_model(tmp_path, body))
    for words in ("4 buses, 12 nodes", "500 kW in 2 loads", "Ties +line.tie", "Substations +vsource.source"):
        assert re.search(words, text)
    for words in ("rating: line.head", "overvoltage: bus.", "invcontrol.vv: does not act", "200 kW moved"):
        assert words in text


def test_check_gives_errors_of_the_site_its_files_and_its_names_together(ssr, tmp_path):
    write_model(tmp_path)
    Path("site.toml").write_text(
        'version = 1\nname = "a"\n[feeder]\nmodel = "MODEL.dss"\nswitches = ["line.s2"]\n'
        '[control]\nhorizion = 3\n[solar]\nforecast = "sun.csv"\n'
        '[[generator]]\nname = "dg"\nbus = "z"\np_kw = [0, 1]\n'
    )
    report = ssr("check", "site.toml", "--json", code=2)
    assert not report["ok"]
    for error, words in zip(report["errors"], ("horizon?", "sun.csv", "line.s2", "no bus 'z'"), strict=True):
        assert words in error


@pytest.mark.parametrize("command", ["init", "check"])
def test_a_model_that_does_not_converge_exits_2(command, ssr, tmp_path):
    model = write_model(tmp_path, "edit load.c kw=1e6 vminpu=0 vlowpu=0")
    assert "model.dss: the model does not converge" in ssr(command, model, code=2)
    assert list(tmp_path.iterdir()) == [model]
