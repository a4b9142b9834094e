// Node health and recent events.

import { byId, count, html, naturally, seconds, shortNames, timeOfDay, update } from "./dom.js";

const MOST_ROWS = 12;
const WORST_ROWS = 6;
const MOST_EVENTS = 5;
const SEVERITY = { up: "good", down: "error", "radio-fault": "error" };
const severity = (node) => SEVERITY[node.state] ?? "warning";

const percent = (share) => `${Number((100 * share).toPrecision(3))}%`;
const airtime = (node) => (node.duty_cycle ? `${percent(node.duty_used)} of ${percent(node.duty_cycle)}` : "-");

function table(nodes) {
  const limited = nodes.some((node) => node.duty_cycle);
  const titles = ["node", "state", "clock error", "round trip", ...(limited ? ["airtime"] : [])];
  const head = titles.map((title) => html("th", {}, title));
  const rows = nodes.map((node) =>
    html(
      "tr",
      {},
      html("td", { title: node.name }, node.name),
      html("td", {}, html("span", { class: `pill ${severity(node)}` }, node.state)),
      html("td", {}, seconds(node.clock_error_seconds)),
      html("td", {}, seconds(node.round_trip_seconds)),
      ...(limited ? [html("td", {}, airtime(node))] : []),
    ),
  );
  return html("table", {}, html("tr", {}, ...head), ...rows);
}

function chips(nodes) {
  const labels = shortNames(nodes.map((node) => node.name), 10);
  const all = nodes.map((node, index) => {
    const times = `clock error ${seconds(node.clock_error_seconds)}, round trip ${seconds(node.round_trip_seconds)}`;
    const label = labels[index] + (["up", "on-lease"].includes(node.state) ? "" : " ✕");
    return html("span", { class: severity(node), title: `${node.name}: ${node.state}, ${times}` }, label);
  });
  return html("div", { class: "chips" }, ...all);
}

export function drawNodes(state, activity) {
  const nodes = [...state.nodes].sort((a, b) => naturally(a.name, b.name));
  const simulated = nodes.filter((node) => node.simulated).length;
  const notes = [simulated > 0 && `${simulated === nodes.length ? "all" : simulated} on simulated radios`];
  if (nodes.length <= MOST_ROWS) {
    update(byId("nodes"), table(nodes));
  } else {
    const isUp = (node) => node.state === "up";
    const worst = [...nodes].sort((a, b) => isUp(a) - isUp(b) || b.round_trip_seconds - a.round_trip_seconds);
    notes.unshift(`the ${WORST_ROWS} in most trouble or slowest`);
    update(byId("nodes"), table(worst.slice(0, WORST_ROWS)), chips(nodes));
  }
  update(byId("node-note"), notes.filter(Boolean).join("; "));
  // Every node comes up before slot 0, which is no news.
  const events = activity.notes.filter(([slot, kind]) => slot > 0 || kind !== "up").slice(-MOST_EVENTS).reverse();
  byId("events-title").hidden = events.length === 0;
  const lines = events.map(([slot, ...words]) =>
    html("li", {}, html("span", {}, `${timeOfDay(state, slot)} · slot ${count(slot)}`), words.filter(Boolean).join(": ").replaceAll(" -> ", " → ")),
  );
  update(byId("events"), ...lines);
}
