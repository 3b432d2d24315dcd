// Finds room for the names of points in a plot. It follows genes.js.
const [LABEL_HEIGHT, MOST_LEADERS] = [12, 60];

// Beside the point, with the outer side first.
function placesBeside({ point: [x, y], gap, side }, width) {
  const lefts = side > 0 ? [x + gap, x - gap - width] : [x - gap - width, x + gap];
  const places = [...lefts.map((left) => [left, y]), [x - width / 2, y - gap - 5], [x - width / 2, y + gap + 5]];
  return places.map(([left, y]) => ({ left, right: left + width, y, path: [] }));
}

// Ever further away, at the end of a line. The path is points along that line.
function placesAfar({ point: [x, y], side }, width) {
  const ANGLES = [0, 20, -20, 40, 60, -40, 75, 110, 135, 160, 180];
  return [24, 40, 60, 80, 105, 130, 160, 200, 240].flatMap((length) =>
    ANGLES.map((angle) => {
      const [across, up] = [side * Math.cos((angle * Math.PI) / 180), Math.sin((angle * Math.PI) / 180)];
      const at = (distance) => [x + distance * across, y - distance * up];
      const [end, path] = [at(length), Array.from({ length: length / 6 }, (_, step) => at(4 + 6 * step))];
      const left = across > 0 ? end[0] + 2 : end[0] - 2 - width;
      return { left, right: left + width, y: end[1], path, leader: [at(4), end] };
    }),
  );
}

// A label takes the first place that is clear of the points, and of the other labels and their lines. One that is wanted may
// stand afar, and failing that its line may cross others. One that has no such place is left out.
function placedLabels(labels, points, frame) {
  const [placed, lines] = [[], []];
  const covers = (box, [x, y], room) => x > box.left - room && x < box.right + room && Math.abs(y - box.y) < LABEL_HEIGHT / 2 + room;
  const overlaps = (a, b) => a.left < b.right + 3 && b.left < a.right + 3 && Math.abs(a.y - b.y) < LABEL_HEIGHT;
  const isFree = (box) =>
    box.left > frame.left && box.right < frame.right && box.y > frame.top && box.y < frame.bottom && !placed.some((other) => overlaps(box, other));
  const hidesNoPoint = (box) => !points.some((point) => covers(box, point, 3));
  const passesNoPoint = ({ path }) => !path.slice(3).some(([x, y]) => points.some((point) => Math.hypot(point[0] - x, point[1] - y) < 8));
  const isClear = (box) =>
    !lines.some((point) => covers(box, point, 3)) && !placed.some((other) => box.path.some((point) => covers(other, point, 0)));
  for (const [rank, label] of labels.entries()) {
    const width = widthOf(label.text);
    const places = [...placesBeside(label, width), ...(label.isWanted && rank < MOST_LEADERS ? placesAfar(label, width) : [])];
    const free = places.filter(isFree).filter(hidesNoPoint);
    const box = free.find((one) => isClear(one) && passesNoPoint(one)) ?? (label.isWanted ? (free.find(passesNoPoint) ?? free[0]) : null);
    if (!box) continue;
    placed.push({ ...label, ...box });
    lines.push(...box.path);
  }
  return placed;
}
