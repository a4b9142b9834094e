// Poll the daemon and draw. Whatever is not fresh is greyed out and said to be so.

import { Ages } from "./ages.js";
import { byId, count, html, number, seconds, update } from "./dom.js";
import { drawNodes } from "./nodes.js";
import { Slots } from "./slots.js";
import { SwarmMap } from "./swarm.js";
import { Topology } from "./topology.js";

const POLL_MS = 250;
const NODES_EVERY_MS = 2000;
const SHORT_SLOT_S = 0.01;
const RETRY_MS = 1000;
const TIMEOUT_MS = 4000;

let view = null;
let latest = null;
let answeredAt = null;
let frozen = false;
// A picture is held once it has the charts of every page.
let held = false;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

const revision = (data) => `${data.run_id} ${data.changes}`;

function buildView(network) {
  document.body.classList.toggle("large", network.nodes.length > 30);
  const ages = new Ages(network, draw);
  const topology = network.discovers_links || network.bounds ? new SwarmMap(network) : new Topology(network);
  return { network, ages, topology, slots: new Slots(network) };
}

async function fetchAll() {
  const state = await get("api/state");
  const known = view && revision(view.network) === revision(state);
  const network = known ? view.network : await get("page/network");
  const query = known ? [`window=${view.ages.windowSlots}`, ...view.ages.shown.map((pair) => `pair=${pair}`)] : [];
  const whole = frozen && !held;
  if (whole) query.push("frozen=1");
  return { state, network, whole, activity: await get(`page/activity?${query.join("&")}`) };
}

function setPhase(words, severity) {
  update(byId("phase"), words);
  byId("phase").className = `pill ${severity}`;
  document.title = `${words} · ${byId("scenario").textContent} · freshslot`;
}

function drawHeader(state) {
  const { pairs, nodes } = state;
  const targets = pairs.filter((pair) => pair.target !== null);
  const lag = `lag ${state.lag}${state.batch > 1 ? ` in batches of ${state.batch}` : ""}`;
  const pace = state.timetable_slots ? `a timetable of ${count(state.timetable_slots)} slots` : state.has_slots ? lag : "sent without slots";
  const sent = state.delivered + state.lost + state.late;
  const packing = state.packing ? ` · packing${sent ? `, ${(state.carried / sent).toFixed(1)} updates a frame` : ""}` : "";
  const oldest = pairs.reduce((a, b) => (b.age > a.age ? b : a), pairs[0]);
  const [up, leased, flooding] = ["up", "on-lease", "flooding"].map((word) => nodes.filter((node) => node.state === word).length);
  const texts = {
    scenario: state.scenario,
    setup: `${state.policy_label} · ${state.choosing_slot ? "choosing the slot" : `${seconds(state.slot_seconds)} slots`}${state.slot_choice ? ` (auto, limited by ${state.slot_choice.limit})` : ""} · ${pace}${packing} · ${view.network.interference} interference`,
    cost: number(state.cost),
    "weighted-age": seconds(state.weighted_age_seconds),
    oldest: state.slots && oldest ? seconds(oldest.age * state.slot_seconds) : "–",
    "oldest-pair": state.slots && oldest ? `${oldest.flow} → ${oldest.destination}` : "",
    targets: `${targets.filter((pair) => pair.target_met).length} of ${targets.length}`,
    "nodes-up": `${up} of ${nodes.length}${leased ? `, ${leased} on lease` : ""}${flooding ? `, ${flooding} flooding` : ""}`,
    slot: count(state.slots),
  };
  for (const [id, text] of Object.entries(texts)) update(byId(id), text);
  byId("weighted-age").parentElement.hidden = state.weighted_age_seconds === null;
  byId("targets").parentElement.hidden = targets.length === 0;
  const running = state.phase === "running";
  const calm = running ? "Updates are arriving everywhere, and all nodes are up" : "Getting ready for the first slot";
  const lines = state.problems.map((problem) => html("li", { class: problem.severity }, problem.text.replaceAll(" -> ", " → ")));
  const unfed = pairs.filter((pair) => pair.updates === 0).length;
  const words = running && unfed ? `Waiting for the first update at ${unfed} of ${pairs.length} pairs` : calm;
  update(byId("problems"), ...(lines.length ? lines : [html("li", { class: running && !unfed ? "good" : "warning" }, words)]));
  byId("more").hidden = lines.length < 2;
  update(byId("more"), byId("banner").classList.contains("open") ? "Fewer" : `${lines.length - 1} more`);
}

function draw() {
  if (!latest) return;
  const { state, activity } = latest;
  // Measuring after a change would make the browser lay the page out once more.
  const [map, lanes] = ["topology", "slots"].map((id) => byId(id).getBoundingClientRect());
  const plots = view.ages.measure();
  drawHeader(state);
  view.ages.draw(state, activity, plots);
  view.topology.draw(state, activity, view.ages.flows, view.ages.focus, map);
  view.slots.draw(state, activity, lanes.width);
  const health = JSON.stringify([state.nodes.map((node) => node.state), activity.notes]);
  if (health !== view.health || performance.now() > view.nodesDueMs) {
    [view.health, view.nodesDueMs] = [health, performance.now() + NODES_EVERY_MS];
    drawNodes(state, activity);
  }
}

function showGone(words) {
  document.body.classList.toggle("stale", Boolean(words));
  byId("gone").hidden = !words;
  update(byId("gone"), words);
}

function accept({ state, network, whole, activity }) {
  answeredAt = new Date();
  showGone(state.healthy ? "" : "The controller has stopped reporting. These figures are not current.");
  // A reload between the requests leaves answers that do not fit together.
  const fitting = revision(network) === revision(state) && activity.changes === state.changes;
  if (fitting && !held) {
    held = frozen && whole;
    if (network !== view?.network) view = buildView(network);
    latest = { state, activity };
    draw();
  }
  if (!state.healthy) setPhase("stalled", "error");
  else if (held) setPhase("picture frozen", "warning");
  else setPhase(state.phase, severityOf(state));
}

// Green only while nothing at all is amiss.
function severityOf({ phase, problems, pairs }) {
  if (problems.some((problem) => problem.severity === "error")) return "error";
  return phase === "running" && !problems.length && pairs.every((pair) => pair.updates) ? "good" : "warning";
}

async function poll() {
  const startedMs = performance.now();
  let pauseMs = RETRY_MS;
  try {
    if (document.hidden && latest) return;
    const answers = await fetchAll().catch(() => null);
    if (answers) {
      accept(answers);
      // This browser may share the controller's cores, so it asks less often when slots are short
      // or the network is big.
      const leastMs = answers.state.slot_seconds < SHORT_SLOT_S ? 2 * POLL_MS : POLL_MS;
      pauseMs = Math.min(Math.max(leastMs, 4 * (performance.now() - startedMs)), 3000);
    } else {
      const since = answeredAt ? ` since ${answeredAt.toLocaleTimeString()}. These are its last figures` : "";
      showGone(`No answer from the daemon${since}. This page carries on when it is back.`);
      setPhase("disconnected", "error");
    }
  } finally {
    setTimeout(poll, pauseMs);
  }
}

byId("freeze").onclick = () => {
  [frozen, held] = [!frozen, false];
  byId("freeze").setAttribute("aria-pressed", frozen);
};
byId("more").onclick = () => {
  byId("more").setAttribute("aria-expanded", byId("banner").classList.toggle("open"));
  draw();
};
addEventListener("resize", draw);
poll();
