// The chosen gene's forest plot, with all its words, so that it can be saved whole. forest_plot.py draws the same.
const around = (centre, margin) => ({ centre, low: centre - margin, high: centre + margin });

function studyRows(row) {
  return data.studies.map(({ name, kind, columns }) => {
    const own = numbersAt(columns, row);
    return { name, kind, ...around(own.estimate, own.margin), p: own.p_value, model: around(own.model, own.modelMargin) };
  });
}

function groupRows(row, studies) {
  return kinds.flatMap((kind) => {
    const [own, colour] = [numbersAt(kind.columns, row), by.colours[callIn(kind, row) + 1]];
    if (own.log_fold_change === null && !studies.length) return [];
    const estimate = { centre: own.log_fold_change, low: own.lower, high: own.upper, p: own.p_value };
    const rows = [{ name: kind.name, ...estimate, colour, isPooled: true, isHeading: true }, ...studies.filter((one) => one.kind === kind.name)];
    if ((own.new_study_lower ?? null) === null) return rows;
    return [...rows, { name: "a new study", kind: kind.name, low: own.new_study_lower, high: own.new_study_upper, colour, isForecast: true }];
  });
}

function forestRows(row) {
  if (!isFitted(row)) return groupRows(row, []);
  const rows = kinds.length ? groupRows(row, studyRows(row)) : studyRows(row);
  const of = (name) => data.columns[name][row];
  const colour = groupOf(row).direction ? groupOf(row).colour : SOFT;
  if (hasCalls) {
    const pooled = around(of("log_fold_change"), 1.96 * of("log_fold_change_sd"));
    rows.push({ name: "Pooled", ...pooled, p: of("p_value"), colour, isPooled: true, isHeading: kinds.length > 0 });
  }
  if ("prob_general" in data.columns) {
    rows.push({ name: "Mean", centre: of("mean_log_fold_change"), low: of("mean_lower"), high: of("mean_upper"), colour, isPooled: true });
  }
  if (hasForecast) rows.push({ name: "A new study", low: of("new_study_lower"), high: of("new_study_upper"), colour, isForecast: true });
  return rows;
}

function forestNotes(row) {
  if (!hasForecast || !isFitted(row)) return [];
  const [chance, i2] = [data.columns.prob_replicate[row], data.columns.i2[row]];
  const general = data.columns.prob_general?.[row];
  return [
    "“Pooled” is about these studies only.",
    general !== undefined &&
      `“Mean” is over studies of this kind, which vary about it with an sd of ${fixed(2)(data.columns.tau[row])} (τ). The chance that it ${data.general} is ${percent(general)}.`,
    `The chance that a new study shows the same direction is ${percent(chance)}.`,
    i2 !== null && `Of the variation between the studies, ${percent(i2)} is beyond their noise (I²).`,
    row in data.carriedBy && `It rests on ${data.carriedBy[row]}: without that study, p would be above 0.05.`,
  ].filter(Boolean);
}

// No name is cut, since names often differ in one letter. One that its column cannot hold stands above its row.
const [NUMBERS_WIDTH, PLOT_WIDTH, LINE_HEIGHT, BOLD] = [170, 182, 14, 1.1];
function placedRows(row, mostForNames) {
  const indent = by?.slopes ? 6 + Math.max(...data.studies.map(({ kind }) => widthOf(kind))) : 8;
  const rows = forestRows(row).map((one) => {
    const [start, isBold] = [2 + (one.kind ? indent : 0), !one.model && !one.kind];
    return { ...one, start, isBold, end: start + 4 + widthOf(one.name) * (isBold ? BOLD : 1) };
  });
  return [rows, Math.ceil(Math.max(0, ...rows.flatMap(({ start, end }) => [start, end]).filter((end) => end <= mostForNames)))];
}

function forestPlot(row, room, title) {
  const [rows, left] = placedRows(row, room - NUMBERS_WIDTH - 0.8 * PLOT_WIDTH);
  const width = Math.min(room, Math.max(460, left + PLOT_WIDTH + NUMBERS_WIDTH));
  const [svg, right, rowHeight] = [newSvg(), width - NUMBERS_WIDTH, byId("forest-plot").classList.contains("long") ? 16 : 28];
  let y = 0;
  const write = (sentence, style = {}) => {
    for (const line of wrapped(sentence, (width - 4) / (style["font-weight"] ? BOLD : 1))) add(svg, "text", line, { x: 2, y: (y += 16), ...style });
  };
  if (title) write(title, { "font-weight": "bold" });
  write(isFitted(row) ? groupOf(row).sentence : by.words.unfitted);
  if (by) write(`By ${by.column}:`, { fill: SOFT });

  const top = y + (by ? 18 : 28);
  let bottom = top;
  for (const one of rows) {
    one.above = one.end > left ? wrapped(one.name, (width - one.start) / BOLD) : [];
    one.top = bottom;
    bottom += LINE_HEIGHT * one.above.length + rowHeight;
    one.middle = bottom - rowHeight / 2;
  }
  const ends = rows.flatMap((one) => [one.low, one.high, one.model?.low ?? 0, one.model?.high ?? 0]);
  const low = Math.min(0, ...ends);
  const span = Math.max(0, ...ends) - low || 1;
  const x = (value) => +(left + 6 + ((value - low) / span) * (right - left - 12)).toFixed(1);
  for (const tick of ticks(low, low + span, right - left < PLOT_WIDTH ? 4 : 5)) {
    const d = rows.map((one) => `M${x(tick)} ${one.middle - rowHeight / 2}v${rowHeight}`).join("");
    add(svg, "path", "", { d: `${d}v4`, stroke: tick ? GRID : INK });
    add(svg, "text", String(tick).replace("-", "−"), { x: x(tick), y: bottom + 17, "text-anchor": "middle" });
  }
  const cell = (parent, text, x, y, style = {}) => add(parent, "text", text, { x, y, "font-size": 11, ...style });
  const atEnd = { "text-anchor": "end" };
  cell(svg, "Estimate (95% interval)", right + 4, top - 5, { fill: SOFT });
  if (hasCalls) cell(svg, "p", width - 2, top - 5, { fill: SOFT, ...atEnd });

  rows.forEach((one) => {
    const [line, middle] = [add(svg, "g", "", { class: "row" }), one.middle];
    const bar = ({ low, high }, y, stroke, thickness) =>
      add(line, "line", "", { x1: x(low), x2: x(high), y1: y, y2: y, stroke, "stroke-width": thickness });
    if (one.isHeading) add(line, "line", "", { x1: 0, x2: width, y1: one.top, y2: one.top, stroke: "#c4cad1" });
    if (one.kind && by.slopes) add(line, "text", one.kind, { x: 2, y: middle + 4, "font-weight": "bold" });
    const style = { x: one.start, y: one.above.length ? one.top + LINE_HEIGHT : middle + 4, "font-weight": one.isBold ? "bold" : "normal" };
    const name = add(line, "text", one.above[0] ?? one.name, style);
    for (const rest of one.above.slice(1)) add(name, "tspan", rest, { x: one.start, dy: LINE_HEIGHT });
    add(name, "title", one.name);
    if (one.centre === null) return cell(line, "not measured", right + 4, middle + 4, { fill: SOFT });
    const range = `${fixed(2)(one.low)}, ${fixed(2)(one.high)}`;
    cell(line, `${one.isForecast ? "" : signed(2)(one.centre)} (${range})`.trim(), right + 4, middle + 4);
    if (one.p !== undefined) cell(line, small(one.p), width - 2, middle + 4, atEnd);
    if (one.isForecast) return bar(one, middle, one.colour, 5);
    if (one.isPooled) {
      const corners = [[one.low, 0], [one.centre, -7], [one.high, 0], [one.centre, 7]];
      return add(line, "polygon", "", { points: corners.map(([at, lift]) => [x(at), middle + lift]).join(" "), fill: one.colour });
    }
    const under = middle + Math.min(8, rowHeight / 2 - 2);
    bar(one.model, under, "#8a8f98", 1);
    add(line, "circle", "", { cx: x(one.model.centre), cy: under, r: 2.5, fill: "white", stroke: "#8a8f98" });
    bar(one, middle, INK, 1.5);
    add(line, "rect", "", { x: x(one.centre) - 3.5, y: middle - 3.5, width: 7, height: 7 });
  });

  y = bottom + 17;
  const axis = `log fold change, ${data.classes.join(" − ")}`;
  write(axis, { x: Math.min(Math.max((left + right) / 2, widthOf(axis) / 2 + 2), width / 2), "text-anchor": "middle" });
  y += 6;
  for (const note of [...dependenceNotes(row), ...groupCallNotes(row), ...forestNotes(row)]) write(note);
  if (isFitted(row)) write("■ The study's own estimate. ○ The model's, which draws on all studies.", { fill: SOFT });
  if (kinds.length) write(by.words.key, { fill: SOFT });
  return sized(svg, width, y + 6);
}

byId("forest").toSvg = () => forestPlot(view.chosen, 900, data.label[view.chosen] ?? allGenes[view.chosen]);
