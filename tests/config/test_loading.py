"""Site files as people save and mistype them."""

import os
import re

import pytest

from ssr.config import loading
from ssr.config.errors import InputError
from ssr.config.loading import load_site
from ssr.config.site import Site
from tests.needs import ROOT

TEXT = """\
# Café feeder – 12 kV
version = 1
name = "café"
[feeder]
model = 'Models\\Master.dss'
switches = ["Line.SW1", " line.É* "]
[[generator]]
name = "DG1"
bus = 13
p_kw = [0, 500]
"""


def saved(folder, text=TEXT, encoding="utf-8", newline="\n"):
    (folder / "site.toml").write_text(text, encoding=encoding, newline=newline)
    return folder / "site.toml"


def problems(path):
    with pytest.raises(InputError) as caught:
        load_site(path)
    assert all(problem.startswith(f"{path}: ") for problem in caught.value.problems)
    return [problem.removeprefix(f"{path}: ") for problem in caught.value.problems]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_any_usual_encoding_and_line_end(encoding, newline, tmp_path):
    site = load_site(saved(tmp_path, TEXT, encoding, newline))
    assert (site.name, site.feeder.switches) == ("café", ("line.sw1", "line.é*"))
    assert site.feeder.model == tmp_path / "Models/Master.dss"
    assert (site.generator[0].name, site.generator[0].bus) == ("dg1", "13")


@pytest.mark.parametrize("after", [b"[0, 500]", '"café"'.encode()])
def test_a_stray_byte_garbles_no_other_letter(after, tmp_path):
    (tmp_path / "site.toml").write_bytes(TEXT.encode().replace(after, after + b"  # 20\xb0C"))
    assert load_site(tmp_path / "site.toml").name == "café"


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Север"), ("cp932", "北の変電所"), ("gbk", "北站")]
)
def test_another_code_page_is_not_guessed_but_may_be_in_a_comment(encoding, word, tmp_path):
    text = f'version = 1  # {word}\nname = "north"\nfeeder.model = "a.dss"'
    assert load_site(saved(tmp_path, text, encoding)).name == "north"
    assert "line 2 is in a code page" in problems(saved(tmp_path, text.replace("north", word), encoding))[0]


def test_all_errors_come_at_once(tmp_path):
    text = TEXT.replace("p_kw = [0, 500]", "p_kw = [500, 0]\nblackstart = true")
    text += "[limits]\nvoltage_pu = [95, 105]\nhorizon = 3\n[control]\nstep_s = nan\n"
    assert sorted(problems(saved(tmp_path, text))) == [
        "control.step_s: must be a finite number (found nan)",
        "generator[DG1].blackstart: unknown key; did you mean black_start?",
        "generator[DG1].p_kw: must be [low, high], but 500 is above 0",
        "limits.horizon: unknown key; did you mean control.horizon?",
        "limits.voltage_pu: must be per unit, between 0.5 and 1.5",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version 2 is newer"),
        ("version = 1", "", "version: is required"),
        ('"café"', '"a/b"', "name: is used in MQTT topics"),
        ('"café"', "“café”", "line 3.*curly quotes"),
        ("'Models\\Master.dss'", '"Models\\Master.dss"', "line 5.*Windows path"),
        ("[[generator]]", "[generator]", r"generator: must be a list.*\[\[ \]\]"),
        ("[0, 500]", "[500]", r"generator\[DG1\].p_kw: needs more values"),
        ("[0, 500]", "[0, 1,500]", r"generator\[DG1\].p_kw: takes 2 values, not \[0, 1, 500\]"),
        ("[feeder]", "[Feeder]", "Feeder: unknown key; did you mean feeder"),
    ],
)
def test_a_slip_is_named(old, new, message, tmp_path):
    assert re.search(message, "\n".join(problems(saved(tmp_path, TEXT.replace(old, new)))))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than 32 deep"),
        ("a = " + "{a=" * 5000 + "1" + "}" * 5000, "nested more than 32 deep"),
        ('a."b".' * 50_000 + "a = 1", "nested more than 32 deep"),
        ("version = " + "9" * 5000, "is not valid TOML"),
        ("#" * (loading.MAX_BYTES + 1), "larger than 16 MiB"),
    ],
    ids=["lists", "tables", "keys", "digits", "bytes"],
)
def test_what_is_past_a_bound_is_refused(text, cause, tmp_path):
    (problem,) = problems(saved(tmp_path, text))
    assert cause in problem


def test_brackets_in_text_and_comments_are_no_nesting(tmp_path):
    deep = "[.a" * 40
    text = TEXT.replace("café", deep, 1) + f"# {deep}\n[broker]\nusername = '''\n{deep}'''"
    assert load_site(saved(tmp_path, text)).broker.username == deep


def test_a_pipe_or_an_endless_device_does_not_hang(tmp_path):
    os.mkfifo(tmp_path / "pipe.toml")
    assert "version: is required" in problems(tmp_path / "pipe.toml")[0]
    assert "larger than 16 MiB" in problems("/dev/zero")[0]


@pytest.mark.parametrize(
    "text",
    [
        f"```toml\n{TEXT}\n```\n",
        TEXT.replace(" = ", "\xa0=\xa0"),
        TEXT.replace("version = 1", 'version = "1"'),
    ],
    ids=["fenced", "no-break spaces", "version as text"],
)
def test_a_site_pasted_from_a_page(text, tmp_path):
    assert load_site(saved(tmp_path, text)) == load_site(saved(tmp_path, TEXT))


def test_a_choice_may_be_in_any_letter_case(tmp_path):
    site = load_site(saved(tmp_path, TEXT + 'kind = "ENGINE"\n[control]\nmode = "Advisory"'))
    assert (site.generator[0].kind, site.control.mode) == ("engine", "advisory")


def test_what_is_no_site_file(tmp_path):
    (tmp_path / "model.dss").write_text("new circuit.a")
    assert "no such file, nor a bundled case" in problems(tmp_path / "gone.toml")[0]
    assert "ssr init" in problems(tmp_path / "model.dss")[0]
    assert "cannot be read" in problems(tmp_path)[0]


def documented_keys():
    """The first cell of each row of the reference's tables."""
    text = (ROOT / "docs/reference/site-file.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`[^|]*)\|", text, re.MULTILINE)
    return {key for cell in cells for key in re.findall(r"`([\w.]+)`", cell)}


def test_the_reference_has_every_key_and_no_other():
    keys = {".".join(key) for key in loading._keys(Site)}
    tables = {key.rpartition(".")[0] for key in keys}
    assert documented_keys() == keys - tables


def test_the_examples_in_the_reference_make_one_valid_site(tmp_path):
    text = (ROOT / "docs/reference/site-file.md").read_text(encoding="utf-8")
    site = load_site(saved(tmp_path, "".join(re.findall(r"```toml\n(.*?)```", text, re.DOTALL))))
    assert site.generator and site.cold_load.group
