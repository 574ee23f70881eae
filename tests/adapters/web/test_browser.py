"""The pages in headless Chromium. Every name in the yard would run as script if it were not kept as text."""

import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from ssr.adapters.sites import open_site
from ssr.adapters.study.cases import Case, Outcome, failure, ranked
from ssr.adapters.study.results import Findings, render_study
from ssr.adapters.web.report import render_plan
from ssr.controller.operator.status import OpeningView
from ssr.controller.operator.unserved import Group
from ssr.controller.outputs import Alarm, Command
from ssr.formulation.state.snapshot import Flow
from tests.adapters.web.fixtures import LOAD, SITE, UNIT, Served, chromium, planned, write_three, write_yard
from tests.broker import Mosquitto
from tests.processes import Service, controller, ssr

PATIENCE_MS = 120_000
DESKTOP, TABLET = {"width": 1440, "height": 900}, {"width": 820, "height": 1180}

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """Afterwards no script has failed, none has been refused, and nothing was fetched from elsewhere."""
    page, trouble = browser.new_page(viewport=DESKTOP), []
    page.set_default_timeout(PATIENCE_MS)
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("console", lambda note: "Content Security Policy" in note.text and trouble.append(note.text))
    own = re.compile(r"file:.*\.html$|http://127\.0\.0\.1:\d+/(state)?$")
    page.on("request", lambda request: own.match(request.url) or trouble.append(request.url))
    yield page
    assert SITE in page.title()
    for size in (DESKTOP, TABLET):
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
    page.close()
    assert not trouble


def show(page, folder, html):
    (folder / "page.html").write_text(html, encoding="utf-8")
    page.goto((folder / "page.html").as_uri())


def drawn(page, name):
    """A block, switch or source on the diagram."""
    return page.locator("svg.shown :is(.block, .switch, .source)").filter(has_text=f"{name}: ")


def styled(*words):
    return re.compile("".join(rf"(?=.*\b{word}\b)" for word in words))


def stroke(page, name):
    """How a block is drawn, colour apart."""
    script = "line => [getComputedStyle(line).strokeWidth, getComputedStyle(line).strokeDasharray].join()"
    return drawn(page, name).locator("path").evaluate(script)


def test_stepping_through_a_plan(page, tmp_path):
    site = write_yard(tmp_path, "control.one_block_per_step = true")
    show(page, tmp_path, render_plan(*planned(site, ["bus.b"], "blackout"), ["bus.b"]))
    panel = page.locator("aside section.now")
    expect(panel).to_contain_text("After step 2 of 2")
    expect(page.locator("#next")).to_be_disabled()

    page.keyboard.press("ArrowLeft")
    page.click("#previous")
    expect(panel).to_contain_text("Before switching")
    expect(page.locator("svg.shown .block.live")).to_have_count(1)

    page.click("#next")
    expect(panel.locator(".served")).to_have_text("190 kW")
    expect(drawn(page, "line.gd")).to_have_class(styled("closed", "operated"))
    expect(drawn(page, "line.tie")).to_have_class("switch open")
    expect(drawn(page, UNIT)).to_have_class(styled("forming"))
    expect(page.locator("svg.shown .halos .changed")).to_have_count(3)
    expect(page.locator("#order tbody.now")).to_contain_text("energises bus.d from vsource.source")
    assert len({stroke(page, name) for name in ("bus.a", "bus.b", "bus.c")}) == 3
    assert set(page.locator("svg.shown .badge + text").all_text_contents()) == {"A", "B"}

    page.click("#play")
    expect(panel.locator(".served")).to_have_text("490 kW")
    expect(drawn(page, "bus.c")).to_have_class(styled("live", "changed"))
    expect(drawn(page, "bus.b")).to_have_class(styled("dead", "faulted"))
    expect(page.locator("#unserved tr", has_text=LOAD)).to_contain_text(UNIT)


def test_finding_a_name_and_printing(page, yard, tmp_path):
    show(page, tmp_path, render_plan(*yard, ["bus.b"]))
    page.fill("#find input", " SMALL")
    page.keyboard.press("Enter")
    expect(page.locator("#picked")).to_contain_text(f"load.small, in the block of bus.e: live from {UNIT}")
    page.locator("#order").get_by_role("button", name="line.tie").click()
    expect(page.locator("#picked")).to_have_text("line.tie: closed, normally open")
    page.fill("#find input", "<b>x")
    page.keyboard.press("Enter")
    expect(page.locator("#picked")).to_have_text("Nothing on the diagram is called <b>x")

    expect(page.get_by_text("Approved by")).to_be_hidden()
    page.emulate_media(media="print")
    expect(page.get_by_text("Approved by")).to_be_visible()
    expect(page.locator("#play")).to_be_hidden()
    page.emulate_media(media="screen")


def test_the_study_page_ranks_and_draws_the_cases(page, yard, tmp_path):
    means = {"transferred_kw": 30, "crew_kw": 40, "crew_actions": "open line.x", "relay_margin": 1.2}
    stranding = Outcome("optimal", 620, 200, 80, "capacity", f"{UNIT} is full", 1, 5, 4, **means)
    rows = [
        (Case(("bus.d",)), Outcome("optimal", 50, 50, horizon=1)),
        (Case(("bus.b",)), stranding),
        (Case(("bus.a",)), failure("<script>alert(1)</script>")),
    ]
    show(page, tmp_path, render_study(Findings(yard[0], ranked(rows))))
    texts = ["Failed: <script>alert(1)</script>", f"{UNIT} is full", "bus.d"]
    expect(page.locator("#ranking tbody tr")).to_contain_text(texts)
    for text in ("moves 30 kW of live load", "40 kW more with a crew: open line.x", "1.20"):
        expect(page.locator("#ranking")).to_contain_text(text)
    expect(page.locator("aside")).to_contain_text("too short for 1 of the cases; raise it to 4")
    assert len({stroke(page, name) for name in ("bus.a", "bus.b", "bus.c", "bus.d")}) == 4


def test_the_live_page_shows_commands_alarms_doubt_and_ill_health(page, yard):
    feeder, plan = yard
    with Served(feeder) as served:
        page.goto(served.url)
        expect(page.locator("svg.shown .block.live")).to_have_count(6)
        ts = served.view.ts
        served.problems = ["the broker is <i>not</i> connected"]
        served.view = replace(
            served.view,
            in_flight=(Command("c1", 7, ts - 4, ts + 9, plan.steps[0].actions[3], "p1"),),
            alarms=(Alarm("given_up", LOAD, "<img src=x> does not answer", ts),),
            unknown=frozenset({"line.ab"}),
            locked={"line.bc": "tagged"},
            age_s={"line.ab": 600, "line.bc": 1},
        )
        expect(page.locator("[data-panel=commands]")).to_contain_text(UNIT)
        expect(page.locator("[data-panel=commands]")).to_contain_text("Step 7: unconfirmed for 4 s")
        expect(page.locator(".alarm")).to_contain_text("<img src=x> does not answer")
        expect(page.locator("[data-panel=problems]")).to_contain_text(served.problems[0])
        expect(page.locator(".tiles")).to_contain_text("oldest 10 min, 1 unknown")
        expect(drawn(page, "line.ab").locator(".query")).to_be_visible()
        expect(drawn(page, "line.bc").locator(".lock")).to_be_visible()

        # A daemon that hangs refuses no request.
        with served.hung():
            expect(page.locator("#lost")).to_be_visible()
        expect(page.locator("#lost")).to_be_hidden()


def test_the_live_page_numbers_each_reason_and_draws_trips_fuses_and_manual_switches(page, tmp_path):
    site = write_three(tmp_path, 'feeder.manual_switches = ["line.tac"]')
    site.write_text(site.read_text().replace('"three"', f"'''{SITE}'''"))
    feeder = open_site(str(site))[0]
    with Served(feeder) as served:
        page.goto(served.url)
        expect(page.locator(".tiles")).to_contain_text("3,050 kW")
        expect(page.locator("[data-panel=dark]")).to_be_hidden()
        view, held = served.view, feeder.block_of["bus.c4"]
        served.view = replace(
            view,
            closed=view.closed - {"line.c4"},
            energised={block: source for block, source in view.energised.items() if block != held},
            faults={"bus.b2f": "reported"},
            fused={"bus.b2f": "fuse.b2f"},
            openings=(OpeningView("line.c4", view.ts, "crew", True, ("bus.c4",)),),
            unserved=(
                Group("hold", "On <i>hold</i>.", "Then `release line.c4`.", 400, ("bus.c4",)),
                Group("fault", "A fuse has cleared it.", "Repair it.", 50, ("bus.b2",)),
            ),
            flows={"line.b1": Flow(amps=(100, 500, 100))},
        )
        dark = page.locator("[data-panel=dark]")
        expect(dark).to_contain_text(
            re.compile(r"Why 450 kW.*On <i>hold</i>.*SITE release line.c4", re.DOTALL)
        )
        assert dark.bounding_box()["y"] < page.locator(".tiles").bounding_box()["y"]
        expect(page.locator("[data-panel=tripped]")).to_contain_text("A crew")
        expect(page.locator("[data-panel=loading] .over")).to_contain_text("125 %")
        assert sorted(page.locator("svg.shown .badge.unserved + text").all_text_contents()) == ["1", "2"]
        expect(drawn(page, "line.c4")).to_have_class(styled("open", "tripped"))
        expect(drawn(page, "line.tac")).to_have_class(styled("open", "manual"))
        expect(page.locator("svg.shown .fuse")).to_contain_text("fuse.b2f has blown")
        expect(drawn(page, "bus.b2")).to_contain_text(
            "bus.b2: live from vsource.source; 200 of 250 kW served"
        )


@pytest.mark.slow
def test_following_a_restoration_then_losing_the_daemon_then_replaying_it(page, tmp_path):
    timing = {"step_s": 1, "settle_s": 1, "deadline_s": 60, "stale_after_s": 120, "command_timeout_s": 60}
    site = write_yard(tmp_path, "\n".join(f"control.{key} = {value}" for key, value in timing.items()))
    scenario = tmp_path / "fault.toml"
    scenario.write_text('version = 1\nevent = [{ kind = "fault", element = "bus.b", reported = true }]\n')
    tiles, doing = page.locator(".tiles"), page.locator("[data-panel=doing]")

    def approve_what_the_page_asks():
        for asked in doing.locator("code").all_text_contents():
            ssr("operate", site, *asked.split()[-2:], "--broker", broker.url)
            page.wait_for_timeout(1500)
        return "490 kW" in tiles.inner_text()

    with Mosquitto(tmp_path) as broker, controller(tmp_path, site, broker.url, "--http", "0") as daemon:
        page.goto(daemon.wait_for("daemon.started")["page"])
        expect(tiles).to_contain_text("No reports")
        expect(page.locator("svg.shown .block.dead")).to_have_count(0)
        options = ("--scenario", scenario, "--broker", broker.url)
        with Service(tmp_path / "field.log", "simulate", site, *options):
            expect(doing).to_contain_text("Waiting for approval")
            expect(drawn(page, "bus.b")).to_have_class(styled("dead", "faulted"))
            expect(page.locator("svg.shown .raised .operated").first).to_be_attached()
            expect(tiles).to_contain_text("150 kW")
            expect(page.locator("[data-panel=tripped]")).to_contain_text("line.ab")
            expect(page.locator("[data-panel=dark]")).to_contain_text("ssr operate SITE reset bus.b")
            daemon.wait_until(approve_what_the_page_asks)
            expect(doing).to_contain_text("Nothing more can be restored")
            expect(drawn(page, "line.tie")).to_have_class("switch closed")
            expect(drawn(page, "bus.e")).to_contain_text(f"live from {UNIT}")
            expect(page.locator("#events")).to_contain_text("close line.tie confirmed")
            expect(page.locator("#events")).to_contain_text("Time to restore")
            expect(page.locator("#lost")).to_be_hidden()
            assert daemon.terminate() == 0
    expect(page.locator("#lost")).to_contain_text("No contact with the controller")
    expect(page.locator("#lost")).to_be_visible()
    expect(page).to_have_title(re.compile("^NO CONTACT"))

    replayed = ssr("replay", site, "--state-dir", tmp_path / "state", "--html", tmp_path / "outage.html")
    assert replayed.returncode == 0, replayed
    page.goto((tmp_path / "outage.html").as_uri())
    expect(tiles).to_contain_text("Energy not served")
    expect(page.locator("aside section.now .served")).to_have_text("490 kW")
    expect(page.locator("#timeline")).to_contain_text(UNIT)
    page.locator("#timeline tbody tr", has_text="150 kW served").first.click()
    expect(drawn(page, "line.tie")).to_have_class(styled("open"))
    expect(drawn(page, "bus.c")).to_have_class(styled("dead"))
