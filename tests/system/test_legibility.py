"""The report and the live page as a browser lays them out."""

import pytest
from playwright.sync_api import expect

from freshslot.accounting.feed import ClosedSlots, Note
from freshslot.cli.main import main
from support.browser import open_page
from support.records import steady, write_record
from support.synthetic_feed import Observed, SyntheticFeed, line_scenario

NAMES = ("חיישן", "=1+1", "בסיס")
# For each visible text with an arrow after the first name: whether that name is left of the arrow.
ARROWS = """name => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = [];
  for (let node; (node = walker.nextNode()); ) {
    const box = (at) => {
      const range = new Range();
      range.setStart(node, at);
      range.setEnd(node, at + 1);
      return range.getBoundingClientRect();
    };
    const from = node.data.indexOf(name), arrow = node.data.indexOf("→", from);
    if (from >= 0 && arrow >= 0 && box(from).width) found.push(box(from).left < box(arrow).left);
  }
  return found;
}"""
LABELS = """texts => texts.filter(text => text.getBoundingClientRect().width).map(text => {
  const [own, chart] = [text, text.ownerSVGElement].map(each => each.getBoundingClientRect());
  const pixels = parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a;
  return [text.textContent, pixels, own.left >= chart.left - 1 && own.right <= chart.right + 1];
})"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, feed = tmp_path_factory.mktemp("report"), SyntheticFeed(line_scenario(NAMES, target=4))
    events = [*steady(feed, 600), Note(600, "paused", ""), ClosedSlots(800, 0, [], [], 0)]
    feed.slot = 800
    write_record(folder / "r", feed.run, [*events, Note(800, "resumed", ""), *steady(feed, 1200)])
    assert main(["report", str(folder / "r"), "-o", str(folder / "r.html"), "--no-simulation"]) == 0
    return (folder / "r.html").as_uri()


def test_the_report_is_legible_on_a_phone_and_its_arrows_point_forwards(report):
    with open_page(report, width=360, height=740) as visit:
        labels = visit.page.eval_on_selector_all("svg text", LABELS)
        assert len(labels) > 100
        assert [text for text, pixels, inside in labels if pixels < 10 or not inside] == []
        assert visit.page.evaluate("document.documentElement.scrollWidth") <= 360
        assert visit.page.evaluate(ARROWS, NAMES[0]) == [True] * 4


def test_the_page_is_not_green_while_a_flow_starves_and_says_why():
    observed = Observed(line_scenario(NAMES)).advance(300)
    with observed.serving() as (_, port), open_page(f"http://127.0.0.1:{port}") as visit:
        page = visit.page
        expect(page.locator("#phase")).to_have_class("pill good")
        observed.advance(500, {"fresh": [], "grants": []})
        expect(page.locator("#phase")).to_have_class("pill error")
        expect(page.locator("#problems")).to_contain_text("nobody sent")
        assert page.evaluate(ARROWS, NAMES[0]) == [True] * 4
        assert visit.errors == []
