"""The live page in a real browser."""

import itertools
import re

from playwright.sync_api import expect

from freshslot.accounting.feed import DELIVERED, LOST, Change, GrantOutcome, Note
from freshslot.scenario.load import scenario_from_text
from support.browser import open_page
from support.live import COMPILE_PATIENCE_S, FRESHSLOT, Lab, free_port, line, wait_until
from support.prometheus import http_get
from support.synthetic_feed import Observed, grid_scenario, line_scenario

expect.set_options(timeout=30_000)
SCENARIO = """
name: <i>lab</i>
slot: 20ms
links:
  - {between: ["<b>x</b>", relay], reliability: 0.9}
  - {between: [relay, base], reliability: 0.7}
flows:
  - {source: "<b>x</b>", to: [base], target: 1}
"""


def start_demo(lab, scenario):
    """Return the running demo, and the address of its page."""
    address = f"127.0.0.1:{free_port()}"
    flags = ["--duration", "280s", "--metrics", address]
    demo = lab.start("demo", *FRESHSLOT, "demo", lab.scenario(scenario), *flags)
    demo.wait_for_log("slot 0", timeout_s=COMPILE_PATIENCE_S)
    wait_until(lambda: http_get(address, "/readyz")[0] == 200, "/readyz")
    return demo, address


def test_the_page_follows_a_demo_says_when_it_is_gone_and_picks_up_the_next_run(tmp_path):
    with Lab(tmp_path) as lab:
        demo, address = start_demo(lab, SCENARIO)
        with open_page(f"http://{address}/") as visit:
            page = visit.page
            expect(page.locator("#phase")).to_have_text("running")
            expect(page.locator("#nodes-up")).to_have_text("3 of 3")
            expect(page.locator("#slots .delivered")).to_have_attribute("d", re.compile("M"))
            expect(page.locator(".route")).to_have_attribute("d", re.compile("L"))
            expect(page.locator(".pair .target")).to_be_attached()
            expect(page.locator("#problems")).to_contain_text("Target missed: <b>x</b> → base")
            slot, sawtooth = page.locator("#slot"), page.locator(".sawtooth")
            for _ in range(2):
                expect(slot).not_to_have_text(slot.inner_text())
                expect(sawtooth).not_to_have_attribute("d", sawtooth.get_attribute("d"))

            for panel in ("#topology", "#ages", "#slots", "#nodes"):
                expect(page.locator(panel)).to_contain_text("<b>x</b>")
            expect(page.locator("#scenario")).to_have_text("<i>lab</i>")
            assert page.locator("b, i:not(.key)").count() == 0
            assert visit.errors == []
            assert all(url.startswith(f"http://{address}/") for url in visit.requests)

            demo.stop()
            expect(page.locator("#gone")).to_contain_text("No answer from the daemon since")
            expect(page.locator("#phase")).to_have_text("disconnected")

            lab.run(lab.scenario(line("p", "q")), "--metrics", address)
            expect(page.locator("#gone")).to_be_hidden()
            expect(page.locator("#phase")).to_have_text("waiting")
            expect(page.locator("#problems")).to_contain_text("Not connected: p, q")
            assert all("Failed to load resource" in error for error in visit.errors)


def assert_names_apart(page, least):
    boxes = page.eval_on_selector_all(
        ".node .name", "names => names.map(name => name.getBoundingClientRect().toJSON())"
    )
    assert len(boxes) >= least
    assert min(box["height"] for box in boxes) >= 10
    for a, b in itertools.combinations(boxes, 2):
        apart_across = a["right"] <= b["left"] or b["right"] <= a["left"]
        assert apart_across or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]


def test_a_hundred_nodes_stay_apart_and_the_page_follows_a_reload_and_a_stall():
    observed = Observed(grid_scenario(10, 30))
    observed.feed.down.add("n99")
    with observed.advance(3000).serving() as (_, port), open_page(f"http://127.0.0.1:{port}") as v:
        page = v.page
        expect(page.locator(".node")).to_have_count(100)
        assert_names_apart(page, 100)
        expect(page.locator(".node.bad .name")).to_have_text("n99")

        first_cell = re.match(r"M(\d+) (\d+)", page.get_attribute("#slots .delivered", "d"))
        page.hover("#slots", position={"x": int(first_cell[1]) + 2, "y": int(first_cell[2]) + 2})
        expect(page.locator("#slots title")).to_have_text(re.compile(r", slot 2,90\d: .*delivered"))

        page.click("#next")
        expect(page.locator("#range")).to_have_text("13–24 of 30")
        page.click("#worst")
        expect(page.locator(".pair").first).to_contain_text("unreachable")
        expect(page.locator(".sawtooth")).to_have_count(12)

        with observed.live.lock:
            observed.live.change(Change(grid_scenario(10, 30, name="{}-mast"), "other", "renamed"))
        expect(page.locator("#topology")).to_contain_text("0-mast")
        assert_names_apart(page, 80)

        with observed.live.lock:
            observed.live.change(Change(line_scenario(), "other", "reloaded"))
        expect(page.locator(".node")).to_have_count(3)
        expect(page.locator("#events")).to_contain_text("reloaded")

        observed.now_s += 5
        expect(page.locator("#phase")).to_have_text("stalled")
        observed.now_s -= 5
        expect(page.locator("#gone")).to_be_hidden()
        assert v.errors == []


ARRIVING = """
slot: 20ms
nodes: {base: {position: [0, 0]}, mast: {position: [0, 30]}, rover: {}}
links: discover
flows: [{sources: all, to: base}]
air: {range: 60, mobility: {waypoints: {rover: [[0, 160, 0], [12, 20, 0]]}}}
"""


def test_a_node_is_seen_to_drive_up_and_its_links_appear(tmp_path):
    with Lab(tmp_path) as lab:
        _, address = start_demo(lab, ARRIVING)
        with open_page(f"http://{address}/") as visit:
            base, _, rover = (visit.page.locator(".node").nth(node) for node in range(3))
            expect(visit.page.locator(".link")).to_have_count(1)
            standing, far = (node.get_attribute("transform") for node in (base, rover))
            expect(visit.page.locator(".link")).to_have_count(3)
            assert base.get_attribute("transform") == standing
            assert rover.get_attribute("transform") != far
            expect(visit.page.locator(".scale")).to_have_text("range 60 m")
            assert visit.errors == []


def test_a_pair_has_a_recent_verdict_and_nothing_of_it_is_cut_off():
    links = "".join(f"- {{between: [hub, n{number}]}}\n" for number in range(14))
    written = f"packing: true\nlinks:\n{links}flows: [{{source: hub, to: all, target: 300ms}}]"
    observed = Observed(scenario_from_text(written, "test")).advance(2000)
    observed.feed.dead_links = {("hub", "n0")}
    observed.advance(1500).feed.dead_links = set()
    observed.advance(4000, table_slots=14)
    with observed.serving() as (_, port), open_page(f"http://127.0.0.1:{port}", 1280) as visit:
        page, card = visit.page, visit.page.locator(".pair").first
        expect(card).to_contain_text(re.compile(r"target 300 ms.*last 3\d s: \S+ ms, met"))
        expect(card).to_contain_text(re.compile(r"whole run: \S+ s, missed"))
        expect(card.locator(".pill")).to_have_text("met lately")
        expect(card.locator(".now")).to_have_text(re.compile("ms"))
        cut = "parts => parts.filter(part => part.scrollWidth > part.clientWidth).length"
        assert page.eval_on_selector_all(".pair .title, .pair .name, .pair .detail", cut) == 0
        expect(page.locator("#oldest-pair")).to_have_text(re.compile(r"hub → n\d+"))
        expect(page.locator("#setup")).to_contain_text("a timetable of 14 slots · packing, 1.0")
        assert "grant" not in page.inner_text("body")

        page.click("#freeze")
        expect(page.locator("#phase")).to_have_text("picture frozen")
        page.click("#next")
        expect(page.locator(".sawtooth")).to_have_count(2)
        assert visit.errors == []


def test_a_phone_has_one_banner_and_a_tap_gives_each_receivers_outcome():
    observed = Observed(grid_scenario(3, 4)).advance(400)
    observed.feed.down = {"n7", "n8"}
    observed.live.note(Note(400, "down", "n8", detail="silent"))
    fates = DELIVERED, DELIVERED, DELIVERED, LOST
    grants = [
        GrantOutcome(slot, 0, 4, DELIVERED, 0, (1, 3, 5, 7), fates) for slot in range(400, 1600)
    ]
    observed.advance(1200, batch={"grants": grants})
    with (
        observed.serving() as (_, port),
        open_page(f"http://127.0.0.1:{port}", 390, 800, has_touch=True) as visit,
    ):
        page = visit.page
        expect(page.locator("#problems li:visible")).to_have_count(1)
        page.tap("#more")
        expect(page.locator("#problems li:visible").nth(1)).to_be_visible()
        expect(page.locator("#fates")).to_contain_text(re.compile(r"lost 2\d\.\d%.* receptions"))
        cell = re.match(r"M(\d+) (\d+)", page.get_attribute("#slots .lost", "d"))
        page.tap("#slots", position={"x": int(cell[1]) + 30, "y": int(cell[2])})
        expect(page.locator("#slot-detail")).to_contain_text("n5 delivered, n7 lost")
        event = re.compile(r"\d\d:\d\d:\d\d · slot 400down: n8: silent")
        expect(page.locator("#events")).to_contain_text(event)
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert visit.errors == []
