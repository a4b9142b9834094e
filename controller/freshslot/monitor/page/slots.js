// A lane for each sender and a column for each recent slot. Fates differ in shape as well as colour.

import { byId, count, greatest, html, naturally, shortNames, svg, timeOfDay, update } from "./dom.js";

const AXIS_HEIGHT = 16;
const REACH = 14;
const STALLS = -1;
// The share of a cell's width and height that each fate fills.
const SHAPES = { delivered: [1, 1], lost: [1, 0.5], missed: [0.85, 0.85], unknown: [0.5, 1], late: [0.6, 0.6] };

export class Slots {
  constructor(network) {
    this.network = network;
    this.labels = shortNames(network.nodes.map((node) => node.name), 12);
    this.hasStalled = false;
    // Text is costly to lay out and cells are many, so lanes are kept, and a fate is one path.
    this.layers = { lanes: svg("g", {}), ticks: svg("g", {}), hint: svg("title", {}) };
    this.paths = Object.fromEntries(Object.keys(SHAPES).map((fate) => [fate, svg("path", { class: fate })]));
    byId("slots").replaceChildren(...Object.values(this.layers), ...Object.values(this.paths));
  }

  draw(state, activity, width) {
    this.drawLegend(state.recent, state.grants_word);
    this.hasStalled ||= activity.stalled.length > 0;
    const { nodes } = this.network;
    const all = nodes.length <= 12 ? [...nodes.keys()] : [...activity.senders];
    all.sort((a, b) => naturally(nodes[a].name, nodes[b].name));
    const senders = this.hasStalled ? [STALLS, ...all] : all;
    const lanes = new Map(senders.map((sender, lane) => [sender, lane]));
    const labels = senders.map((sender) => (sender === STALLS ? "controller" : this.labels[sender]));
    const element = byId("slots");
    const left = 12 + 6.5 * greatest(labels.map((label) => label.length), 3);
    const column = (width - left - 2) / activity.recent_slots;
    const row = Math.max(12, Math.min(22, 300 / senders.length));
    const first = activity.slots - activity.recent_slots;
    const x = (slot) => left + (slot - first) * column;
    const y = (lane) => AXIS_HEIGHT + lane * row;
    const stripes = labels.flatMap((label, lane) => [
      lane % 2 === 0 && svg("rect", { class: "stripe", x: left, y: y(lane), width: width - left, height: row }),
      svg("text", { class: "end middle", x: left - 6, y: y(lane + 0.5) }, label),
    ]);
    update(this.layers.lanes, ...stripes);
    const marks = [];
    const step = width > 800 ? 20 : 50;
    for (let slot = Math.max(0, Math.ceil(first / step) * step); slot < activity.slots; slot += step) {
      marks.push(svg("path", { class: "grid", d: `M${x(slot)} 2V${y(senders.length)}` }));
      if (x(slot) < width - 120) marks.push(svg("text", { x: x(slot) + 4, y: 11 }, `${count(slot)} · ${timeOfDay(state, slot)}`));
    }
    const stalls = activity.stalled.map((slot) => [slot, null, STALLS, "missed", "stall", [], [], []]);
    this.layers.ticks.replaceChildren(...marks);
    const grants = [...activity.grants, ...stalls].filter(([slot, , sender]) => slot >= first && lanes.has(sender));
    const cells = Object.fromEntries(Object.keys(SHAPES).map((fate) => [fate, ""]));
    for (const [slot, , sender, fate, , , , outcomes] of grants) {
      // A frame whose receivers fared differently has a layer for each of their outcomes.
      const fates = new Set(outcomes).size > 1 ? [...outcomes].sort() : [fate];
      const high = (fates.length > 1 ? 1 : SHAPES[fate][1]) * (row - 3);
      const top = y(lanes.get(sender) + 0.5) - high / 2;
      for (const each of new Set(fates)) {
        const wide = SHAPES[each][0] * Math.max(column - 1, 1.5);
        const [from, to] = [fates.indexOf(each), fates.lastIndexOf(each) + 1].map((at) => Math.round(top + (high * at) / fates.length));
        cells[each] += `M${Math.round(x(slot + 0.5) - wide / 2)} ${from}h${Math.round(wide)}v${Math.max(to - from, 1)}h-${Math.round(wide)}z`;
      }
    }
    for (const [fate, outline] of Object.entries(cells)) this.paths[fate].setAttribute("d", outline);
    // A finger is wider than a cell, so the nearest frame in the lane is taken.
    element.onpointermove = element.onpointerdown = ({ clientX, clientY }) => {
      const box = element.getBoundingClientRect();
      const sender = senders[Math.floor((clientY - box.top - AXIS_HEIGHT) / row)];
      const distance = ([slot]) => Math.abs(x(slot + 0.5) - (clientX - box.left));
      const near = grants.filter((grant) => grant[2] === sender && distance(grant) < REACH + column / 2);
      const [grant] = near.sort((a, b) => distance(a) - distance(b));
      const words = grant && this.describe(grant, timeOfDay(state, grant[0]));
      update(this.layers.hint, words);
      if (words) update(byId("slot-detail"), words);
    };
    element.setAttribute("height", y(senders.length) + 2);
  }

  describe([slot, flow, sender, fate, cause, receivers, more, outcomes], time) {
    if (sender === STALLS) return `${time}, about slot ${count(slot)}: the controller woke too late to schedule it`;
    const name = (node) => this.network.nodes[node].name;
    const what = flow < 0 ? "a probe" : `${more.length ? "flows" : "flow"} ${[flow, ...more].map((each) => this.network.flows[each].name).join(", ")}`;
    const why = cause === "none" ? "" : ` (${cause})`;
    const each = receivers.map((receiver, index) => `${name(receiver)} ${outcomes[index] ?? fate}`);
    return `${time}, slot ${count(slot)}: ${name(sender)}, ${what} → ${each.join(", ") || fate}${why}`;
  }

  // A frame counts once for each of its receivers.
  drawLegend(recent, word) {
    const total = Object.values(recent.receptions).reduce((a, b) => a + b);
    const entries = Object.keys(SHAPES).map((fate) => {
      const share = total ? ` ${((100 * recent.receptions[fate]) / total).toFixed(1)}%` : "";
      return html("span", {}, html("i", { class: `key ${fate}` }), fate + share);
    });
    const receptions = total > recent.grants ? `${count(total)} receptions of ` : "";
    update(byId("fates"), ...entries, html("span", {}, `of ${receptions}${count(recent.grants)} ${word} in the last ${recent.seconds} s`));
  }
}
