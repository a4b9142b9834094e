// The network of a swarm, in which links come and go and nodes move.
// Nodes are drawn where they are if that is known, and otherwise near those that they hear.

import { byId, svg, update } from "./dom.js";
import { arrange, follow } from "./layout.js";
import { Topology } from "./topology.js";

const metres = (value) => `${Number(value.toPrecision(3)).toLocaleString("en")} m`;

export class SwarmMap extends Topology {
  constructor(network) {
    super(network);
    this.everyEdge = this.edges;
    this.arrangedEdges = 0;
    this.scaleLayer = svg("g", { class: "scale" });
    byId("topology").prepend(this.scaleLayer);
  }

  draw(state, activity, coloured, focus, box) {
    const reliabilities = activity.reliabilities ?? this.network.links.map((link) => link[2]);
    if (this.network.discovers_links) this.keepWorkingEdges(reliabilities);
    this.positions = activity.positions;
    const picture = JSON.stringify(this.positions ?? [...this.edges.keys()]);
    if (picture !== this.picture) {
      this.picture = picture;
      if (!this.positions) this.rearrange(reliabilities);
      this.width = null; // The nodes are placed anew, as after a change of size.
    }
    super.draw(state, activity, coloured, focus, box);
  }

  keepWorkingEdges(reliabilities) {
    const works = ([, edge]) => edge.links.some((link) => reliabilities[link] > 0);
    this.setEdges(new Map([...this.everyEdge].filter(works)));
  }

  rearrange(reliabilities) {
    const estimated = this.network.links.map(([from, to], link) => [from, to, reliabilities[link]]);
    const links = estimated.filter((link) => link[2] > 0);
    // A picture that was made from the first few links would stay folded over.
    const afresh = this.edges.size >= 2 * this.arrangedEdges;
    if (afresh) this.arrangedEdges = this.edges.size;
    const network = { nodes: this.network.nodes, links };
    this.arranged = afresh ? arrange(network) : follow(network, this.arranged);
  }

  // True positions keep one scale and one frame, so that only the nodes move.
  pointsWithin(width, height, margin, spacing) {
    if (!this.positions) return super.pointsWithin(width, height, margin, spacing);
    const [left, bottom, right, top] = this.network.bounds;
    const range = this.network.range_metres;
    const across = (width - 2 * margin[0]) / Math.max(right - left, range);
    const scale = Math.min(across, (height - 2 * margin[1] - 16) / Math.max(top - bottom, range));
    update(
      this.scaleLayer,
      svg("path", { d: `M4 ${height - 9}v6h${range * scale}v-6` }),
      svg("text", { x: 4 + Math.max(40, (range * scale) / 2), y: height - 12 }, `range ${metres(range)}`),
    );
    return this.positions.map(([x, y]) => [
      width / 2 + (x - (left + right) / 2) * scale,
      (height - 16) / 2 - (y - (bottom + top) / 2) * scale,
    ]);
  }
}
