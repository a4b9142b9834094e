// Which side of its node a name goes on: clear of other names and nodes, and away from links.

const SIDES = [[0, 1], [0, -1], [1, 0], [-1, 0], [0.8, 0.8], [-0.8, 0.8], [0.8, -0.8], [-0.8, -0.8]];
const LETTER_WIDTH = 0.68;
const COVERING = 100;

const overlap = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

function crosses(box, from, to) {
  const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
  for (let along = 0; along < Math.min(length, 2 * box.width); along += 4) {
    const [x, y] = from.map((value, axis) => value + ((to[axis] - value) * along) / length);
    if (overlap(box, { x, y, width: 6, height: 6 })) return true;
  }
  return false;
}

// `wanted` lists nodes, the most important first. A name with no room is left out, unless `needed`.
export function placeNames({ points, radius, width, height, labels, neighbours }, size, wanted, needed) {
  const taken = points.map(([x, y]) => ({ x, y, width: 2 * radius, height: 2 * radius }));
  const offsets = new Map();
  for (const node of wanted) {
    const [x, y] = points[node];
    const shape = { width: LETTER_WIDTH * size * labels[node].length + 2, height: size + 3 };
    const choices = SIDES.map(([across, down]) => {
      const reach = (side, extent) => side * (radius + 2) + (Math.sign(side) * extent) / 2;
      const box = { ...shape, x: x + reach(across, shape.width), y: y + reach(down, shape.height) };
      const outside = Math.abs(box.x - width / 2) > (width - box.width) / 2 || Math.abs(box.y - height / 2) > (height - box.height) / 2;
      const covered = taken.filter((other, index) => index !== node && overlap(box, other)).length;
      const crossed = neighbours[node].filter((other) => crosses(box, points[node], points[other])).length;
      return { box, harm: COVERING * (covered + 2 * outside) + Math.min(crossed, COVERING - 1) };
    });
    const { box, harm } = choices.reduce((best, choice) => (choice.harm < best.harm ? choice : best));
    if (harm >= COVERING && !needed.has(node)) continue;
    taken.push(box);
    offsets.set(node, { x: box.x - x, y: box.y - y });
  }
  return offsets;
}
