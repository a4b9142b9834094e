// The network: links by quality, routes by flow, nodes by role and state.

import { byId, flowColour, shortNames, svg, update } from "./dom.js";
import { placeNames } from "./labels.js";
import { arrange, fit } from "./layout.js";

const MOST_LABELLED_LINKS = 24;
const MOST_LABELLED_NODES = 160;
const MOST_FORCED_NAMES = 12;
const MOST_CLEARED_LINKS = 60;
const MOST_LINKS = 1500;
const WORTH_A_WARNING = 0.3;
const percent = (value) => `${Math.round(100 * value)}%`;

export class Topology {
  constructor(network) {
    this.network = network;
    this.arranged = arrange(network);
    this.edges = new Map();
    this.edgeOfLink = network.links.map(([from, to], link) => {
      const [a, b] = from < to ? [from, to] : [to, from];
      const key = `${a} ${b}`;
      if (!this.edges.has(key)) this.edges.set(key, { a, b, links: [] });
      this.edges.get(key).links.push(link);
      return this.edges.get(key);
    });
    this.setEdges(this.edges);
    this.layers = Object.fromEntries(["links", "routes", "labels", "nodes"].map((name) => [name, svg("g", {})]));
    byId("topology").replaceChildren(...Object.values(this.layers));
  }

  setEdges(edges) {
    this.edges = edges;
    this.neighbours = this.network.nodes.map(() => []);
    for (const { a, b } of edges.values()) {
      this.neighbours[a].push(b);
      this.neighbours[b].push(a);
    }
  }

  // Flows in `coloured` have a chart on the screen; `focus` is the one under the pointer.
  draw(state, activity, coloured, focus, box) {
    const moved = this.place(box);
    const reliabilities = activity.reliabilities ?? this.network.links.map((link) => link[2]);
    const coarse = reliabilities.map((value) => Math.round(100 * value)).join();
    // Thousands of lines are costly to draw, and estimates move slowly.
    const due = performance.now() - this.linksDrawnMs > this.edges.size * 5;
    if (moved || (coarse !== this.coarse && due)) {
      [this.coarse, this.linksDrawnMs] = [coarse, performance.now()];
      this.drawLinks(reliabilities);
    }
    const key = JSON.stringify([activity.routes, [...coloured], focus, state.nodes.map((node) => node.state)]);
    if (moved || key !== this.key) {
      this.key = key;
      this.drawRoutes(activity.routes, coloured, focus);
      this.drawNodes(state.nodes, coloured, activity.routes);
    }
  }

  place({ width, height }) {
    if (width === this.width && height === this.height) return false;
    [this.width, this.height] = [width, height];
    const { nodes } = this.network;
    const cell = Math.sqrt((width * height) / nodes.length);
    const fitting = (names) => nodes.length <= MOST_LABELLED_NODES && names.every((name) => name.length <= (cell > 110 ? 5 : 3));
    // In a crowd, node-1 to node-99 are best told apart by their numbers alone.
    const whole = nodes.map((node) => node.name);
    const stem = whole[0].match(/^\D*/)[0];
    const numbers = whole.map((name) => name.slice(stem.length));
    const numbered = cell < 90 && !fitting(whole) && fitting(numbers) && whole.every((name) => name.startsWith(stem) && name !== stem);
    const names = numbered ? numbers : whole;
    update(byId("stem"), numbered && `7 stands for ${stem}7`);
    this.inside = fitting(names);
    this.radius = Math.max(2.5, this.inside ? Math.min(19, Math.max(cell / 6.2, Math.min(13, cell / 4.6))) : Math.min(12, cell / 8));
    this.labels = shortNames(names, Math.max(5, Math.min(16, Math.floor(cell / 8))));
    const margin = this.inside ? [this.radius + 6, this.radius + 6] : [Math.min(56, cell / 2), this.radius + 18];
    this.points = this.pointsWithin(width, height, margin, Math.min(cell * 0.7, 90));
    return true;
  }

  pointsWithin(width, height, margin, spacing) {
    const clear = this.edges.size <= MOST_CLEARED_LINKS && !this.network.nodes.every((node) => node.position);
    return fit(this.arranged, clear ? [...this.edges.values()] : [], width, height, margin, spacing);
  }

  drawLinks(reliabilities) {
    const { links, nodes } = this.network;
    const edges = [...this.edges.values()].map((edge) => ({
      ...edge,
      quality: Math.min(...edge.links.map((link) => reliabilities[link])),
      failing: edge.links.some((link) => links[link][2] >= WORTH_A_WARNING && reliabilities[link] < links[link][2] / 2),
    }));
    edges.sort((x, y) => x.failing - y.failing || x.quality - y.quality);
    const ink = Math.max(0.3, Math.min(1, Math.sqrt(55 / edges.length)));
    const lines = edges.slice(-MOST_LINKS).map(({ a, b, quality, failing, links: both }) => {
      const words = both.map((link) => {
        const [from, to, stated] = links[link];
        const listed = this.network.discovers_links ? "" : ` (scenario: ${percent(stated)})`;
        return `${nodes[from].name} → ${nodes[to].name}: ${percent(reliabilities[link])}${listed}`;
      });
      const [[x1, y1], [x2, y2]] = [this.points[a], this.points[b]];
      const look = {
        class: `link ${failing ? "failing" : quality < 0.5 ? "weak" : ""}`,
        "stroke-width": failing ? 1.6 : 0.7 + 3.4 * ink * quality ** 3,
        opacity: failing ? 0.8 : Math.max(0.3, ink * (0.35 + 0.45 * quality)),
      };
      return svg("line", { x1, y1, x2, y2, ...look }, svg("title", {}, words.join("\n")));
    });
    this.layers.links.replaceChildren(...lines);
    update(this.layers.labels, ...(edges.length <= MOST_LABELLED_LINKS ? this.linkLabels(edges) : []));
  }

  linkLabels(edges) {
    const taken = [...this.points];
    const clearance = ([x, y]) => Math.min(44, ...taken.map(([u, v]) => Math.hypot(x - u, y - v)));
    return edges.map(({ a, b, quality }) => {
      const along = (share) => this.points[a].map((from, axis) => from + share * (this.points[b][axis] - from));
      const spots = [0.5, 0.4, 0.6, 0.3, 0.7].map(along);
      const [x, y] = spots.reduce((best, spot) => (clearance(spot) > clearance(best) ? spot : best));
      taken.push([x, y]);
      const flat = Math.abs(this.points[a][0] - this.points[b][0]) < 110 && Math.abs(this.points[a][1] - this.points[b][1]) < 20;
      return svg(
        "g",
        { class: "quality", transform: `translate(${x} ${flat ? y - 17 : y})` },
        svg("rect", { x: -17, y: -7, width: 34, height: 14, rx: 7 }),
        svg("text", {}, percent(quality)),
      );
    });
  }

  drawRoutes(routes, coloured, focus) {
    const sharing = new Map();
    for (const flow of coloured) {
      for (const link of routes[flow] ?? []) {
        const edge = this.edgeOfLink[link];
        sharing.set(edge, [...(sharing.get(edge) ?? []), flow]);
      }
    }
    const width = Math.max(1.5, Math.min(3, this.radius / 4));
    const paths = routes.map((route, flow) => {
      const shown = coloured.has(flow);
      const hops = route.map((link) => {
        const flows = shown ? sharing.get(this.edgeOfLink[link]) : [flow];
        const gap = Math.min(width + 1.5, (1.8 * this.radius) / flows.length);
        return this.hop(link, (flows.indexOf(flow) - (flows.length - 1) / 2) * gap, shown ? 2 * width : 0);
      });
      return svg("path", {
        d: hops.join(""),
        class: `route ${focus !== null && focus !== flow ? "dimmed" : ""}`,
        "stroke-width": shown ? width * (focus === flow ? 1.5 : 1) : 1,
        "--colour": shown ? flowColour(flow) : "var(--faint)",
      });
    });
    const isColoured = (wanted) => paths.filter((_, flow) => coloured.has(flow) === wanted);
    this.layers.routes.replaceChildren(...isColoured(false), ...isColoured(true));
  }

  // How far the middle of an edge bows out, so that a route does not seem to visit a node it passes.
  bow({ a, b }) {
    const [[x1, y1], [x2, y2]] = [this.points[a], this.points[b]];
    const length = Math.hypot(x2 - x1, y2 - y1) || 1;
    const passed = this.points
      .map(([x, y]) => [
        ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / length ** 2,
        ((y - y1) * (x2 - x1) - (x - x1) * (y2 - y1)) / length,
      ])
      .filter(([share]) => share > 0.1 && share < 0.9);
    const clearance = (bow) =>
      Math.min(this.radius + 7, ...passed.map(([share, across]) => Math.abs(across - 4 * bow * share * (1 - share))));
    const bows = [0, 0.5, -0.5, 1, -1, 1.5, -1.5, 2, -2].map((radii) => radii * this.radius);
    return bows.reduce((best, bow) => (clearance(bow) > clearance(best) ? bow : best));
  }

  hop(link, offset, arrow) {
    const [from, to] = this.network.links[link];
    const [[x1, y1], [x2, y2]] = [this.points[from], this.points[to]];
    const length = Math.hypot(x2 - x1, y2 - y1) || 1;
    const [ux, uy] = [(x2 - x1) / length, (y2 - y1) / length];
    const side = from < to ? 1 : -1;
    const bow = arrow ? this.bow(this.edgeOfLink[link]) : 0;
    const at = (along, beside = 0) => {
      const across = side * (offset + 4 * bow * (along / length) * (1 - along / length)) + beside;
      return `${(x1 + ux * along - uy * across).toFixed(1)} ${(y1 + uy * along + ux * across).toFixed(1)}`;
    };
    const tip = length - this.radius - 4;
    const control = at(tip / 2, side * bow * (tip / length) ** 2);
    const head = arrow ? `M${at(tip - 1.3 * arrow, 0.7 * arrow)}L${at(tip)}L${at(tip - 1.3 * arrow, -0.7 * arrow)}` : "";
    return `M${at(0)}Q${control} ${at(tip)}${head}`;
  }

  drawNodes(nodes, coloured, routes) {
    const sourceOf = new Map([...coloured].reverse().map((flow) => [this.network.flows[flow].source, flow]));
    const destinations = new Set(this.network.pairs.filter((pair) => coloured.has(pair.flow)).map((pair) => pair.node));
    const sources = new Set(this.network.flows.map((flow) => flow.source));
    const bad = new Set([...nodes.keys()].filter((node) => !["up", "on-lease", "unknown"].includes(nodes[node].state)));
    const { inside } = this;
    const size = Math.max(10, Math.min(12, this.radius * (inside ? 0.75 : 1.1)));
    const few = nodes.length <= MOST_LABELLED_NODES;
    const relays = [...coloured].flatMap((flow) => (routes[flow] ?? []).map((link) => this.network.links[link][1]));
    const wanted = new Set([...bad, ...destinations, ...sourceOf.keys(), ...(few ? [...relays, ...nodes.keys()] : [])]);
    const needed = new Set([...bad, ...destinations].slice(0, MOST_FORCED_NAMES));
    const offsets = inside ? null : placeNames(this, size, [...wanted].slice(0, MOST_LABELLED_NODES), needed);
    const drawn = nodes.map((node, index) => {
      const roles = [sources.has(index) && "source", destinations.has(index) && "destination", bad.has(index) && "bad"];
      const label = { class: `name ${inside ? "inside" : "beside"}`, ...offsets?.get(index) };
      return svg(
        "g",
        {
          class: ["node", ...roles.filter(Boolean)].join(" "),
          transform: `translate(${this.points[index].join(" ")})`,
          "--colour": sourceOf.has(index) ? flowColour(sourceOf.get(index)) : "var(--link)",
          "--size": `${size}px`,
        },
        svg("title", {}, `${node.name}: ${node.state}`),
        svg("circle", { r: this.radius }),
        (inside || offsets.has(index)) && svg("text", label, this.labels[index]),
      );
    });
    this.layers.nodes.replaceChildren(...drawn);
  }
}
