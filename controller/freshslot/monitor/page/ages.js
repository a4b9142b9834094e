// A sawtooth for each pair, a page of them at a time.

import { byId, count, flowColour, greatest, html, number, roundUp, seconds, svg, timeOfDay, update } from "./dom.js";

const PAGE = 12;
const AXIS_WIDTH = 49;
const GRAVITY = { unreachable: 4, starved: 3, "target-missed": 2, underserved: 1, ok: 0 };
const BADGES = {
  unreachable: ["error", "unreachable"],
  starved: ["error", "starved"],
  "target-missed": ["warning", "target missed"],
  underserved: ["warning", "underserved"],
};

function badge(pair) {
  if (pair.condition === "target-missed" && pair.recent?.target_met) return ["good", "met lately"];
  return BADGES[pair.condition] ?? (pair.target_met ? ["good", "target met"] : []);
}

const verdict = (span, { reached_text: reached, target_met: met }) =>
  `${span}: ${reached ?? "–"}${met === null ? "" : met ? ", met" : ", missed"}`;

export class Ages {
  constructor(network, onChange) {
    this.network = network;
    this.onChange = onChange;
    this.order = network.pairs.map((_, index) => index);
    this.focus = null;
    this.windowSlots = 200;
    byId("pager").hidden = this.order.length <= PAGE;
    byId("previous").onclick = () => this.turnTo(this.first - PAGE);
    byId("next").onclick = () => this.turnTo(this.first + PAGE);
    byId("worst").onclick = () => this.sortWorstFirst();
    this.build(0);
  }

  get flows() {
    return new Set(this.shown.map((pair) => this.network.pairs[pair].flow));
  }

  turnTo(first) {
    this.build(first);
    this.onChange();
  }

  sortWorstFirst() {
    if (!this.pairs) return;
    const [gravity, cost] = [(i) => GRAVITY[this.pairs[i].condition], (i) => this.pairs[i].mean_cost ?? 0];
    this.order.sort((a, b) => gravity(b) - gravity(a) || cost(b) - cost(a));
    this.turnTo(0);
  }

  build(first) {
    this.first = first;
    this.shown = this.order.slice(first, first + PAGE);
    const total = this.order.length;
    byId("range").textContent = `${first + 1}–${first + this.shown.length} of ${count(total)}`;
    byId("previous").disabled = first === 0;
    byId("next").disabled = first + PAGE >= total;
    this.cards = this.shown.map((pair) => {
      const { flow } = this.network.pairs[pair];
      const card = { title: html("div", { class: "title" }), detail: html("div", { class: "detail" }), axis: svg("g", {}), curves: svg("g", {}), top: 0 };
      card.plot = svg("svg", {}, card.axis, card.curves);
      card.element = html("div", { class: "pair", "--colour": flowColour(flow) }, card.title, card.detail, html("div", { class: "plot" }, card.plot));
      card.element.onpointerenter = () => this.setFocus(flow);
      card.element.onpointerleave = () => this.setFocus(null);
      return card;
    });
    byId("ages").style.setProperty("--columns", total <= 3 ? 1 : total <= 8 ? 2 : 3);
    byId("ages").replaceChildren(...this.cards.map((card) => card.element));
  }

  setFocus(flow) {
    this.focus = flow;
    this.onChange();
  }

  measure() {
    return this.cards.map((card) => card.plot.getBoundingClientRect());
  }

  draw(state, activity, boxes) {
    this.pairs = state.pairs;
    this.chooseWindow(state.slots);
    const until = timeOfDay(state, activity.slots);
    byId("window").textContent = `in the model, over the last ${seconds(activity.window_slots * state.slot_seconds)}${until && ` to ${until}`}; dotted: mean` +
      (this.shown.some((pair) => this.network.pairs[pair].target_age !== null) ? "; dashed: target" : "");
    this.shown.forEach((index, place) => {
      const [pair, card] = [state.pairs[index], this.cards[place]];
      const [severity, words] = badge(pair);
      const name = `${pair.flow} → ${pair.destination}`;
      update(
        card.title,
        html("span", { class: "name", title: name }, name),
        html("span", { class: "now" }, seconds(pair.age * state.slot_seconds)),
      );
      const mean = pair.mean_age === null ? null : pair.mean_age * state.slot_seconds;
      const aim = pair.target === null ? `cost ${number(pair.mean_cost)}` : `target ${pair.target_text}`;
      const debt = pair.debt === null || boxes[place].width < 280 ? "" : ` · debt ${number(pair.debt)}`;
      const lines = [`${aim}${debt}`, pair.reached_text !== seconds(mean) && `mean ${seconds(mean)}`].filter(Boolean);
      if (pair.recent) lines.push(verdict(`last ${seconds(Number(pair.recent.seconds.toPrecision(2)))}`, pair.recent), verdict("whole run", pair));
      const pill = words && html("span", { class: `pill ${severity}` }, words);
      update(card.detail, pill, ...lines.map((line) => html("span", {}, line)));
      const levels = { mean: pair.mean_age, target: this.network.pairs[index].target_age };
      this.plot(card, boxes[place], activity, activity.traces[index] ?? [], levels, state.slot_seconds);
    });
  }

  // About fifteen teeth of the typical pair, or all of a young run; changed only when far off.
  chooseWindow(slots) {
    const means = this.shown.map((pair) => this.pairs[pair].mean_age ?? 10).sort((a, b) => a - b);
    const wanted = Math.max(Math.min(15 * means[Math.floor((means.length - 1) / 2)], slots, 20000), 100);
    if (wanted > 1.3 * this.windowSlots || wanted < this.windowSlots / 3) this.windowSlots = roundUp(wanted);
  }

  plot(card, { width, height }, activity, updates, levels, slotSeconds) {
    const [now, start] = [activity.slots, activity.slots - activity.window_slots];
    const corners = updates.flatMap(([from, born], index) => {
      const [first, last] = [Math.max(from, start), updates[index + 1]?.[0] ?? now];
      return last < first ? [] : [[first, first - born], [last, last - born]];
    });
    const highest = slotSeconds * greatest([...corners.map(([, age]) => age), 1.1 * (levels.target ?? 0)], 1);
    if (highest > card.top || highest < card.top / 2.5) card.top = roundUp(highest, [1, 1.5, 2, 3, 4, 6, 8, 10]);
    const [ceiling, floor] = [8, height - 6];
    const x = (slot) => (AXIS_WIDTH + ((slot - start) / activity.window_slots) * (width - AXIS_WIDTH)).toFixed(1);
    const y = (age) => (floor - ((age * slotSeconds) / card.top) * (floor - ceiling)).toFixed(1);
    const line = corners.map(([slot, age]) => `${x(slot)} ${y(age)}`).join("L");
    const shares = height > 90 ? [0, 0.5, 1] : [0, 1];
    const axis = shares.flatMap((share) => {
      const at = floor - share * (floor - ceiling);
      const label = share ? seconds(share * card.top) : "0";
      return [
        svg("path", { class: "grid", d: `M${AXIS_WIDTH} ${at}H${width}` }),
        svg("text", { class: "end middle", x: AXIS_WIDTH - 5, y: at }, label),
      ];
    });
    update(card.axis, ...axis);
    const marks = [];
    if (line) {
      marks.push(svg("path", { class: "under", d: `M${x(corners[0][0])} ${floor}L${line}V${floor}` }));
      marks.push(svg("path", { class: "sawtooth", d: `M${line}` }));
    }
    for (const [name, age] of Object.entries(levels)) {
      if (age !== null && age * slotSeconds <= card.top) {
        marks.push(svg("path", { class: name, d: `M${AXIS_WIDTH} ${y(age)}H${width}` }));
      }
    }
    card.curves.replaceChildren(...marks);
  }
}
