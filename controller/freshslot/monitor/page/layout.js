// Where to draw the nodes: at their positions if all have one, else by stress majorization.
// Nothing is random, so a network looks the same on every visit.

const PAIR_STEPS = 4e7;

function distances(size, links) {
  const neighbours = Array.from({ length: size }, () => []);
  for (const [a, b, reliability] of links) {
    const length = 1 / Math.sqrt(Math.max(reliability, 0.1));
    neighbours[a].push([b, length]);
    neighbours[b].push([a, length]);
  }
  const rows = neighbours.map((_, source) => {
    const row = new Float64Array(size).fill(Infinity);
    const queued = new Uint8Array(size);
    const queue = [source];
    row[source] = 0;
    for (const node of queue) {
      queued[node] = 0;
      for (const [next, length] of neighbours[node]) {
        if (row[node] + length >= row[next]) continue;
        row[next] = row[node] + length;
        if (!queued[next]) queue.push(next);
        queued[next] = 1;
      }
    }
    return row;
  });
  let longest = 1;
  for (const row of rows) for (const d of row) if (d < Infinity && d > longest) longest = d;
  return rows.map((row) => row.map((d) => Math.min(d, longest + 1)));
}

// Two far-apart pairs of nodes give the axes of a first guess that is not folded over.
function firstGuess(rows) {
  const farthest = (score) => rows.reduce((best, _, i) => (score(i) > score(best) ? i : best), 0);
  const a = farthest((i) => rows[0][i]);
  const b = farthest((i) => rows[a][i]);
  const c = farthest((i) => Math.min(rows[a][i], rows[b][i]));
  const d = farthest((i) => rows[c][i] + Math.min(rows[a][i], rows[b][i]));
  return rows.map((row, i) => [
    (row[a] - row[b]) / 2 + 0.2 * Math.cos(i * 2.4),
    (row[c] - row[d]) / 2 + 0.2 * Math.sin(i * 2.4),
  ]);
}

function longSideAcross(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const skew = mean(([x, y]) => 2 * (x - cx) * (y - cy));
  const angle = Math.atan2(skew, mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
  return turned[0][0] > turned.at(-1)[0] ? turned.map(([x, y]) => [-x, y]) : turned;
}

function relax(points, rows, rounds) {
  for (let round = Math.min(rounds, PAIR_STEPS / rows.length ** 2); round > 0; round--) {
    points.forEach((point, i) => {
      let [x, y, total] = [0, 0, 0];
      for (let j = 0; j < points.length; j++) {
        if (j === i) continue;
        const dx = point[0] - points[j][0];
        const dy = point[1] - points[j][1];
        const weight = 1 / rows[i][j] ** 2;
        const stretch = rows[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (points[j][0] + dx * stretch);
        y += weight * (points[j][1] + dy * stretch);
        total += weight;
      }
      if (total) points[i] = [x / total, y / total];
    });
  }
  return points;
}

export function arrange(network) {
  if (network.nodes.every((node) => node.position)) {
    return network.nodes.map(({ position: [x, y] }) => [x, -y]);
  }
  const rows = distances(network.nodes.length, network.links);
  return longSideAcross(relax(firstGuess(rows), rows, 300));
}

// Go on from an earlier picture, so that a change of links moves the nodes only a little.
export function follow(network, points) {
  if (network.nodes.every((node) => node.position)) return points;
  return relax(points, distances(network.nodes.length, network.links), 10);
}

// A link that runs through a third node would look like two links.
function stepOffLinks(points, edges, clearance) {
  for (const { a, b } of edges) {
    const [from, to] = [points[a], points[b]];
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]) || 1;
    const [ux, uy] = [(to[0] - from[0]) / length, (to[1] - from[1]) / length];
    for (const point of points) {
      const [dx, dy] = [point[0] - from[0], point[1] - from[1]];
      const [along, across] = [dx * ux + dy * uy, dy * ux - dx * uy];
      if (point === from || point === to || along < 0 || along > length || Math.abs(across) >= clearance) continue;
      const push = 0.3 * (across < 0 ? -1 : 1) * (clearance - Math.abs(across));
      for (const [moved, share] of [[point, 1], [from, -0.5], [to, -0.5]]) {
        moved[0] -= uy * push * share;
        moved[1] += ux * push * share;
      }
    }
  }
}

// Scale to the box, then push apart the nodes that would cover each other or one of `edges`.
export function fit(points, edges, width, height, margin, spacing) {
  const sizes = [width, height];
  const lows = [0, 1].map((axis) => Math.min(...points.map((point) => point[axis])));
  const spans = [0, 1].map((axis) => Math.max(...points.map((point) => point[axis])) - lows[axis]);
  const room = spans.map((span, axis) => (sizes[axis] - 2 * margin[axis]) / (span || 1e-9));
  const scales = room.map((scale) => Math.min(scale, 2 * Math.min(...room)));
  const placed = points.map((point, i) =>
    point.map((value, axis) => {
      const nudge = Math.cos(i * 2.4 + axis * 1.57);
      return sizes[axis] / 2 + (value - lows[axis] - spans[axis] / 2) * scales[axis] + nudge;
    }),
  );
  for (let round = Math.min(200, PAIR_STEPS / points.length ** 2); round > 0; round--) {
    stepOffLinks(placed, edges, spacing / 2.6);
    placed.forEach((a, i) => {
      for (let j = 0; j < i; j++) {
        const b = placed[j];
        const [dx, dy] = [a[0] - b[0], a[1] - b[1]];
        const apart = Math.sqrt(dx * dx + dy * dy) || 1;
        if (apart >= spacing) continue;
        const push = (spacing - apart) / apart / 2;
        a[0] += dx * push;
        a[1] += dy * push;
        b[0] -= dx * push;
        b[1] -= dy * push;
      }
      for (const axis of [0, 1]) {
        a[axis] = Math.min(Math.max(a[axis], margin[axis]), sizes[axis] - margin[axis]);
      }
    });
  }
  return placed;
}
