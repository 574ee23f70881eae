import pytest

from ssr.adapters.simulator.field import Field
from ssr.config.errors import InputError
from ssr.config.field_events import Fault
from ssr.config.loading import load_site
from ssr.config.scenario import load_scenario

TEXT = 'version = 1\ndescription = "Arbre tombé"\n[[event]]\nat_s = 5\nkind = "fault"\nelement = "Line.N1"\n'


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "storm.toml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_windows_saves_it(tmp_path, encoding):
    scenario = load_scenario(saved(tmp_path, TEXT.replace("\n", "\r\n"), encoding))
    assert scenario.description == "Arbre tombé"
    assert scenario.event == (Fault(at_s=5, element="line.n1"),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("version = 1", "version = 2"), "version 2 is newer"),
        (
            TEXT + "pasing = true",
            r'event\[1\]: kind "fault" takes no pasing; its keys are at_s, element, passing',
        ),
        (
            TEXT.replace('"fault"\nelement = "Line.N1"', '"operator"\naction = "reset"'),
            r"event\[1\]: needs the element",
        ),
        ("version = 1\ntelemetry.period_s = 1e-9", "telemetry.period_s: must be greater"),
        ('version = 1\nname = "x"\n[feeder]', "is a site file, not a scenario"),
        (TEXT.replace('"fault"', '"falt"'), r"event\[1\].*did you mean fault"),
        (TEXT.replace('kind = "fault"', ""), r"event\[1\].*kind.*fault, repair"),
        (TEXT.replace("= 5", "= -5"), r"event\[1\].at_s: must be greater"),
        (
            "version = 1\nsolar.profile = [[60, 0.5], [0, 0.2]]",
            "solar.profile: needs its times in rising order",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"storm.toml: {message}"):
        load_scenario(saved(tmp_path, text))


def test_an_unknown_name_lists_the_bundled_scenarios():
    with pytest.raises(InputError, match=r"lokout: no such file.*lockout"):
        load_scenario("lokout")


def test_every_element_that_does_not_fit_the_feeder_is_named(tmp_path):
    text = TEXT.replace("Line.N1", "load.clinc") + '[[event]]\nkind = "trip"\nelement = "line.n1"'
    with pytest.raises(InputError) as raised:
        Field(load_site("campus"), load_scenario(saved(tmp_path, text)))
    first, second = raised.value.problems
    assert "storm.toml: event[1] (fault): load.clinc" in first and "did you mean load.clinic" in first
    assert "event[2] (trip): line.n1 is not a remote switch or the name of a [[generator]]" in second


def test_its_site_is_a_file_beside_it_or_else_a_bundled_case(tmp_path):
    (tmp_path / "Yard.toml").touch()
    assert load_scenario(saved(tmp_path, 'version = 1\nsite = "yard.toml"')).site == str(
        tmp_path / "Yard.toml"
    )
    assert load_scenario(saved(tmp_path, 'version = 1\nsite = "campus"')).site == "campus"
