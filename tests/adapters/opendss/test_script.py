"""Models as people save them, and models that cannot be used."""

import os
import random
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from ssr.adapters.opendss import compiling, script, syntax
from ssr.adapters.sites import open_site
from ssr.config.errors import InputError
from tests.adapters.opendss.models import (
    BASES,
    KINDS,
    TRUNK,
    engine,
    opened,
    point,
    probes_pu,
    site_for,
    write_model,
)
from tests.needs import ROOT

REST = KINDS["delta-wye"] + KINDS["regulator"] + "new load.café bus1=b kv=12.47 kw=80\n"
SHAPE = "new loadshape.day npts=3 interval=8 {}\nbatchedit load..* daily=day yearly=day\n"
REPORTS = """\
solve
Show Voltages LN Nodes
sh pow
Export Currents
exp voltages out.csv
Plot Circuit Power max=2000
Visualize powers line.s1
Save Circuit
Dump line.s1
FileEdit @lastexportfile
DOScmd touch ran
"""


def save(folder, master=None, *, after="", bases=BASES, rest="rest.dss", encoding="utf-8", newline="\n"):
    master = f"clear\n{TRUNK}{master or 'redirect rest.dss'}\n{bases}{after}"
    for name, text in (("master.dss", master), (rest, REST)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding=encoding, newline=newline)
    return folder / "master.dss"


def result(model):
    feeder, _ = open_site(site_for(model), engine())
    voltages = probes_pu(feeder.network)
    return voltages, {name: s.normally_closed for name, s in feeder.switches.items()}, list(feeder.shunts)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    voltages, *rest = result(save(tmp_path_factory.mktemp("clean"), after="solve"))
    return {bus: pytest.approx(pu, abs=1e-6) for bus, pu in voltages.items()}, *rest


FORMS = {
    "byte-order mark": {"encoding": "utf-8-sig"},
    "UTF-16": {"encoding": "utf-16", "newline": "\r\n"},
    "UTF-16, big end, no mark": {"encoding": "utf-16-be"},
    "Windows-1252": {"encoding": "cp1252", "newline": "\r\n"},
    "carriage returns": {"newline": "\r"},
    "backslashes": {"master": r"Redirect .\parts\rest.dss", "rest": "parts/rest.dss"},
    "wrong case": {"master": r"REDIRECT Parts\REST.DSS", "rest": "parts/rest.dss"},
    "no extension": {"master": "redirect rest"},
    "spaces, quoted": {"master": 'redirect "my parts/the rest.dss"', "rest": "my parts/the rest.dss"},
    "spaces, bracketed": {"master": "redirect [the rest.dss] ! loads", "rest": "the rest.dss"},
    "spaces, bare": {"master": "redirect the rest.dss", "rest": "the rest.dss"},
    "accents": {"master": "redirect (Réseau/É.dss)", "rest": "réseau/é.dss", "encoding": "cp1252"},
    "the author's own path": {"master": r'Compile "C:\Users\me\feeder\rest.dss"'},
    "the author's own folder": {"master": "set datapath=D:\\work\ncd D:\\work\nredirect rest.dss"},
    "a change of folder": {"master": "cd parts\nredirect rest.dss", "rest": "parts/rest.dss"},
    "a variable": {"master": "var @part=rest.dss\nredirect @part"},
    "abbreviations": {"master": "redir rest.dss", "bases": "set voltageb=[12.47 4.16]\ncalcv\n"},
    "comments": {"master": "/* redirect old.dss\nnonsense */\n// redirect old.dss\nredirect rest.dss!new"},
    "no bases": {"bases": ""},
    "bases never calculated": {"bases": "set voltagebases=[12.47 4.16]\n"},
    "no solve": {},
    "daily mode": {"after": SHAPE.format("mult=[0.2 0.3 0.4]") + "set mode=daily number=24\nsolve"},
    "yearly solve": {"after": SHAPE.format("mult=[0.2 0.3 0.4]") + "solve mode=yearly number=99999999"},
    "time controls": {"after": "set mode=duty controlmode=time stepsize=1s\nsolve"},
    "load growth": {"after": "set year=10 %growth=5\nsolve"},
    "fault study": {"after": "solve\nsolve mode=faultstudy"},
    "harmonics": {"after": "solve\nsolve mode=harmonics"},
    "reports": {"after": REPORTS},
    "meters that write": {
        "after": "new energymeter.m line.head\nnew monitor.m line.head\nset demand=true diverbose=true\n"
        "solve\nenergymeter.m.action=zonedump\nregcontrol.reg.debugtrace=yes\nsolve\ncloseDI"
    },
    "a reduction": {"after": "new energymeter.m line.head\nsolve\nset reduceoption=default\nreduce"},
    "stray control bytes": {"master": "\0\nredirect rest.dss\0\n\f! page \x01two", "after": "\0" * 512},
    "bus suffixes that are no numbers": {"after": "vsource.source.bus1=src.source\nline.head.bus2=a.A.B.C"},
    "queries before any solution": {"master": "redirect rest.dss\nvoltages\ntotals\nzsc\n? load.a.kw"},
    "a solve for every hour": {"after": "solve\n" * 8760},
    "endless iterations": {"after": "set maxiter=2000000000 miniter=1e9 maxcontroliter=(1e9)\nsolve"},
    "lost coordinates": {"after": "buscoords nowhere.csv"},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_what_the_clean_file_gives_and_writes_nothing(form, clean, tmp_path, monkeypatch):
    model = save(tmp_path / "Señor's models (2)", **FORMS[form])
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert result(model) == clean
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before
    assert Path.cwd() == tmp_path / "here"


def test_a_read_only_folder(clean, tmp_path):
    model = save(tmp_path, after=REPORTS)
    tmp_path.chmod(0o555)
    try:
        assert result(model) == clean
    finally:
        tmp_path.chmod(0o755)
    assert sorted(os.listdir(tmp_path)) == ["master.dss", "rest.dss"]  # noqa: PTH208


@pytest.mark.parametrize(
    "source", [r"mult=(file=Shapes\DAY.csv)", 'csvfile="shapes/day.csv"', r"mult=[dblfile=shapes\Day.dbl]"]
)
def test_data_files_are_found_as_scripts_are(source, tmp_path):
    (tmp_path / "shapes").mkdir()
    (tmp_path / "shapes/day.csv").write_text("0.25\r\n0.5\r\n0.75\r\n", encoding="utf-16")
    (tmp_path / "shapes/day.dbl").write_bytes(struct.pack("<3d", 0.25, 0.5, 0.75))
    dss = compiling.compile_model(save(tmp_path, after=SHAPE.format(source)), engine())
    dss.LoadShape.Name("day")
    assert list(dss.LoadShape.PMult()) == [0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    "source",
    [
        "mult = (file=../../profiles/day.csv)",
        "\n~ csvfile=day.csv\n~ npts=87600\n~ action=normalize",
        "sngfile=day",
    ],
)
def test_a_missing_load_shape_is_only_reported(source, clean, tmp_path):
    model = save(tmp_path, after=SHAPE.format(source))
    assert result(model) == clean
    (note,) = compiling.load_model(model, engine()).notes
    assert "file not found" in note and "load shapes are not used" in note


@pytest.mark.parametrize("source", ["useactual=yes csvfile=day.csv", "csvfile=day.csv\n~ useactual=yes"])
def test_a_missing_load_shape_in_kilowatts_is_an_error(source, tmp_path):
    (problem,) = problems(save(tmp_path, after=SHAPE.format(source)))
    assert "file not found: day.csv" in problem and "useactual" in problem


@pytest.mark.parametrize(
    "after",
    [
        "edit load.a kw=300 kvar=100!from file=old.csv",
        "edit load.a kw=300 kvar=100// from file=old.csv",
        "new energymeter.m line.head 1\nnew relay.r monitoredobj=line.s1\nsolve\nrelcalc",
        "new energymeter.m line.head 1\nsolve\ncapacity",
    ],
)
def test_remarks_and_studies_change_nothing(after, clean, tmp_path):
    assert result(save(tmp_path, after=after)) == clean


def test_estimate_allocates_the_loads(tmp_path):
    body = "edit load.a xfkva=100 pf=1\nnew energymeter.m line.head 1 peakcurrent=[50 50 50]"
    estimated, allocated = (
        opened(tmp_path, body, f"{BASES}solve\n{command}")[0].network.shunts[0].kva
        for command in ("estimate", "allocateloads")
    )
    assert estimated == allocated and estimated.real > 100


@pytest.mark.parametrize(
    ("action", "closed"),
    [
        (" action=open", False),
        (" Action = Close", True),
        ("\n~ act='o'", False),
        ("\nfuse.f.action=open", False),
        ("\nedit Fuse.F action=o", False),
    ],
)
def test_the_engine_is_never_given_a_fuses_action(action, closed, tmp_path, monkeypatch):
    """It would corrupt the heap, and the process would die some time later."""
    sent = []
    monkeypatch.setattr(syntax, "folded", lambda line: sent.append(line) or line)
    network = opened(tmp_path, f"new fuse.f monitoredobj=line.s1{action}")[0].network
    assert not any("act" in line.lower() for line in sent)
    assert next(branch.closed for branch in network.branches if branch.name == "line.s1") == closed


def test_coordinates_are_read(tmp_path):
    (tmp_path / "XY.csv").write_text("SRC, 1, 2\r\nc, 3.5, 4\r\n", encoding="utf-8-sig")
    network = opened(tmp_path, bases=BASES + "BusCoords xy.csv")[0].network
    assert {network.buses[bus]: xy for bus, xy in network.coordinates.items()} == {
        "src": (1, 2),
        "c": (3.5, 4),
    }


@pytest.mark.parametrize(
    ("before", "options"), [("set defaultbasefrequency=50", ""), ("", "basefreq=50 frequency=50")]
)
def test_an_island_of_a_fifty_hertz_model(before, options, tmp_path):
    model = tmp_path / "model.dss"
    first, rest = TRUNK.split("\n", 1)
    model.write_text(f"{before}\n{first} {options}\nset basefrequency=50\n{rest}{BASES}")
    unit = {"name": "dg", "bus": "c", "black_start": True, "p_kw": [0, 900]}
    feeder, flow = open_site(site_for(model, generator=[unit]), engine())
    island = flow.solve(point(feeder, opening=["line.s1"], forming={"dg": 1.0}))
    assert island.forming_kva["dg"].sum() == pytest.approx(200 + 50j, abs=5)


def problems(model):
    with pytest.raises(InputError) as caught:
        result(model)
    return caught.value.problems


def test_each_line_that_does_not_compile_is_given_with_the_engines_message(tmp_path):
    model = save(tmp_path, "redirect rest.dss\nredirect gone.dss\nnew lime.x\nsolve")
    (tmp_path / "rest.dss").write_text("! parts\nnew line.x bus1=c bus2=d linecode=nosuch\nnew load.A bus1=c")
    found = problems(model)
    assert [problem.partition(": ")[0] for problem in found] == [
        f"{tmp_path / name}, line {line}"
        for name, line in (("rest.dss", 2), ("rest.dss", 3), ("master.dss", 11), ("master.dss", 12))
    ]
    for problem, word in zip(found, ("nosuch", "Duplicate", "gone.dss", "lime"), strict=True):
        assert word in problem


def test_a_flood_of_errors_is_cut_short(tmp_path):
    found = problems(save(tmp_path, "nonsense\n" * 500))
    assert len(found) == 11 and "stopped reading" in found[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "defines no circuit"),
        ("! only remarks", "defines no circuit"),
        ("new line.x bus1=a bus2=b", "line 1: .*circuit"),
        (TRUNK + "redirect MODEL.dss", "line 9: model.dss redirects to itself"),
        (TRUNK + "redirect", "line 9: 'redirect' names no file"),
        (TRUNK + "New object=Line.Trunk bus1=c bus2=d", "line 9: .*Duplicate"),
        (TRUNK + "edit load.c kw=1e6 vminpu=0 vlowpu=0", "does not converge"),
        (
            TRUNK + "edit load.c kw=1e6 vminpu=0 vlowpu=0\n" + BASES + "solve\nshow voltages",
            "does not converge",
        ),
        (
            TRUNK + KINDS["capacitor control"].replace("on=119 off=122", "on=122.5 off=122.6") + "\nsolve",
            "does not converge in OpenDSS: its controls never settle",
        ),
        (
            TRUNK + "new load.x bus1=c.1.-1 phases=1",
            "line 9: load.x: a bus's node numbers cannot be negative",
        ),
        (TRUNK + "new load.x bus1=c\n~ phases=4", "line 10: load.x: phases=4 is over 3"),
        (TRUNK + "new line.x bus1=c bus2=d phases=30000", "line 9: line.x: phases=30000 is over 100"),
        (TRUNK + "new loadshape.x npts=2000000000 mult=[1]", "line 9: loadshape.x: npts=2e.09 is over"),
        (TRUNK + "new load.x bus1=c kv=0", "is zero or out of range in load.x"),
        (TRUNK + "new load.x bus1=c kv=12.47 kw=1,200\nsolve", "load.x: in `kw=1,200`"),
        ("\0" * 4096, "is not a text file"),
        (random.Random(0).randbytes(4096).decode("latin-1"), "is not a text file"),
        ("\0\1\2PK\3\4 some archive", "is not a text file"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_a_model_that_cannot_be_used_says_why(text, cause, clean, tmp_path):
    (tmp_path / "model.dss").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        result(tmp_path / "model.dss")
    assert "model.dss" in str(caught.value)
    assert result(save(tmp_path)) == clean


@pytest.mark.parametrize(
    ("files", "times", "cause"), [(25, 2, "over and over; the limit is 5,000"), (60, 1, "more than 50 deep")]
)
def test_redirects_are_bounded(files, times, cause, tmp_path):
    for number in range(files):
        (tmp_path / f"{number}.dss").write_text(f"redirect {number + 1}.dss\n" * times)
    (tmp_path / f"{files}.dss").write_text("! the end")
    (problem,) = problems(save(tmp_path, "redirect 0.dss"))
    assert cause in problem


@pytest.mark.parametrize(
    "ideal",
    [
        "edit line.s1 r1=0 x1=0 r0=0 x0=0 c1=0 c0=0",
        "edit line.s1 length=0",
        "edit line.s1 r0=0 x0=0",
        "new linecode.z nphases=1 rmatrix=[0] xmatrix=[0]\nnew line.stub bus1=c.1 bus2=d.1 linecode=z",
        "new line.spare bus1=a bus2=c r1=0 x1=0 r0=0 x0=0 enabled=no",
    ],
)
@pytest.mark.parametrize("bases", [BASES + "solve", ""], ids=["solved", "bare"])
def test_a_line_of_no_impedance_conducts(ideal, bases, tmp_path):
    network = opened(tmp_path, ideal, bases)[0].network
    assert ["has no impedance" in note for note in network.notes] == [True]
    assert probes_pu(network)["c"] == pytest.approx(probes_pu(opened(tmp_path)[0].network)["c"], abs=1e-4)


@pytest.mark.parametrize(
    "unit",
    [
        "new storage.x bus1=nowhere kv=12.47",
        "new line.d phases=1 bus1=c.1 bus2=d.1\nnew pvsystem.x bus1=d kv=12.47 kva=9 pmpp=9 irradiance=0",
    ],
)
def test_generation_that_nothing_reaches_is_left_out(unit, tmp_path):
    feeder, flow = opened(tmp_path, unit)
    assert "x: is on a bus or phase that nothing reaches" in feeder.network.notes[0]
    assert list(feeder.shunts) == ["load.a", "load.c"] and flow.solve(point(feeder))


def test_duplicates_that_the_model_allows_are_all_kept(tmp_path):
    codes = "new linecode.k normamps=1\nnew linecode.k normamps=90\nline.head.linecode=k"
    feeder, _ = opened(tmp_path, f"set allowduplicates=yes\nNew Load.A bus1=b kv=12.47\n~ kw=30\n{codes}")
    assert feeder.network.branches[0].rating_a[0] == 90
    assert {s.name: s.kva.real for s in feeder.network.shunts} == {
        "load.a": 300,
        "load.c": 200,
        "load.a-2": 30,
    }


def test_an_engine_that_is_used_again_forgets_the_last_models_earth(tmp_path):
    first = opened(tmp_path, KINDS["geometry with a neutral"])[0].network.healthy_v
    opened(tmp_path, "set earthmodel=carson")
    assert (opened(tmp_path, KINDS["geometry with a neutral"])[0].network.healthy_v == first).all()


def test_two_files_that_differ_only_in_case_are_not_guessed_between(tmp_path):
    model = save(tmp_path, "redirect REST.dss")
    (tmp_path / "Rest.dss").write_text("")
    assert "could be Rest.dss or rest.dss" in problems(model)[0]


@pytest.mark.parametrize(
    ("lines", "after"),
    [(200, "never reached"), (90, "never reached"), (40, "solve"), (40, "")],
    ids=["by its text", "while compiling", "before solving", "at the end"],
)
def test_a_model_past_the_limit_is_refused_as_soon_as_that_is_known(lines, after, tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MAX_NODES", 100)
    monkeypatch.setattr(script, "_GUARD_EVERY", 60 if lines < 100 else 1000)
    chain = "".join(f"new line.l{n} bus1=n{n} bus2=n{n + 1}\n" for n in range(lines))
    (problem,) = problems(save(tmp_path, chain + after, bases=""))
    assert problem == f"{tmp_path}/master.dss: has more than 100 nodes, the limit; model fewer feeders"


def test_names_in_any_alphabet_and_case_whatever_the_locale(tmp_path):
    names = ("É1", "СЕВЕР", "İzmir", "ΟΔΟΣ")  # noqa: RUF001
    body = "".join(f"new line.{n} bus1=c bus2={n} switch=yes\nnew capacitor.{n} bus1={n}\n" for n in names)
    (tmp_path / "site.toml").write_text(
        f'version = 1\nname = "a"\nfeeder.model = "{write_model(tmp_path, body).name}"\n'
        f"feeder.switches = {[f'Line.{name}' for name in names]}",
        encoding="utf-8",
    )
    code = "from ssr.adapters.sites import open_site; print(len(open_site('site.toml')[0].switches))"
    environment = os.environ | {"LC_ALL": "C", "PYTHONPATH": str(ROOT / "src")}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
    assert done.stdout.strip() == b"4", done.stderr
