// The chosen gene's forest plot, with all its words, so that it can be saved whole. forest_plot.py draws the same.
function forestRows(row) {
  const around = (centre, margin) => ({ centre, low: centre - margin, high: centre + margin });
  const rows = data.studies.map(({ name, columns }) => ({
    name,
    ...around(numberAt(columns.estimate, row), numberAt(columns.margin, row)),
    evidence: columns.evidence && numberAt(columns.evidence, row),
    model: around(numberAt(columns.model, row), numberAt(columns.modelMargin, row)),
  }));
  const of = (name) => data.columns[name][row];
  if (hasCalls) {
    const pooled = around(of("log_fold_change"), 1.96 * of("log_fold_change_sd"));
    rows.push({ name: "Pooled", ...pooled, evidence: of("evidence"), isPooled: true });
  }
  if (hasForecast) rows.push({ name: "A new study", low: of("new_study_lower"), high: of("new_study_upper"), isForecast: true });
  return rows;
}

function forestNotes(row) {
  if (!hasForecast) return [];
  const [chance, i2] = [data.columns.prob_replicate[row], data.columns.i2[row]];
  return [
    `The chance that a new study shows the same direction is ${percent(chance)}.`,
    i2 !== null && `Of the variation between the studies, ${percent(i2)} is beyond their noise (I²).`,
    row in data.carriedBy && `It rests on ${data.carriedBy[row]}: without that study, p would be above 0.05.`,
  ].filter(Boolean);
}

function forestPlot(row, title) {
  const [width, left, right, rowHeight] = [460, 108, 290, byId("forest-plot").classList.contains("long") ? 16 : 28];
  const [svg, rows] = [newSvg(), forestRows(row)];
  let y = 0;
  const write = (sentence, style = {}) => {
    const lines = [];
    for (const word of sentence.split(" ")) {
      if (lines.length && widthOf(`${lines.at(-1)} ${word}`) < width - 12) lines.push(`${lines.pop()} ${word}`);
      else lines.push(word);
    }
    for (const line of lines) add(svg, "text", line, { x: 2, y: (y += 16), ...style });
  };
  if (title) write(title, { "font-weight": "bold" });
  write(groupOf(row).sentence);

  const top = y + 28;
  const bottom = top + rowHeight * rows.length;
  const ends = rows.flatMap((one) => [one.low, one.high, one.model?.low ?? 0, one.model?.high ?? 0]);
  const low = Math.min(0, ...ends);
  const span = Math.max(0, ...ends) - low || 1;
  const x = (value) => +(left + 6 + ((value - low) / span) * (right - left - 12)).toFixed(1);
  for (const tick of ticks(low, low + span, 5)) {
    add(svg, "line", "", { x1: x(tick), x2: x(tick), y1: top, y2: bottom + 4, stroke: tick ? GRID : INK });
    add(svg, "text", String(tick).replace("-", "−"), { x: x(tick), y: bottom + 17, "text-anchor": "middle" });
  }
  const cell = (parent, text, x, y, style = {}) => add(parent, "text", text, { x, y, "font-size": 11, ...style });
  const atEnd = { "text-anchor": "end" };
  cell(svg, "Estimate (95% interval)", right + 4, top - 5, { fill: SOFT });
  if (hasCalls) cell(svg, "p", width - 2, top - 5, { fill: SOFT, ...atEnd });

  rows.forEach((one, index) => {
    const [line, middle] = [add(svg, "g", "", { class: "row" }), top + (index + 0.5) * rowHeight];
    const bar = ({ low, high }, y, stroke, thickness) =>
      add(line, "line", "", { x1: x(low), x2: x(high), y1: y, y2: y, stroke, "stroke-width": thickness });
    const name = one.name.length > 16 ? `${one.name.slice(0, 7)}…${one.name.slice(-8)}` : one.name;
    add(add(line, "text", name, { x: 2, y: middle + 4, "font-weight": one.model ? "normal" : "bold" }), "title", one.name);
    if (one.centre === null) return cell(line, "not measured", right + 4, middle + 4, { fill: SOFT });
    const range = `${fixed(2)(one.low)}, ${fixed(2)(one.high)}`;
    cell(line, `${one.isForecast ? "" : signed(2)(one.centre)} (${range})`.trim(), right + 4, middle + 4);
    if (one.evidence !== undefined) cell(line, smallFromLog(one.evidence), width - 2, middle + 4, atEnd);
    const colour = groupOf(row).direction ? groupOf(row).colour : SOFT;
    if (one.isForecast) return bar(one, middle, colour, 5);
    if (one.isPooled) {
      const corners = [[one.low, 0], [one.centre, -7], [one.high, 0], [one.centre, 7]];
      return add(line, "polygon", "", { points: corners.map(([at, lift]) => [x(at), middle + lift]).join(" "), fill: colour });
    }
    const under = middle + Math.min(8, rowHeight / 2 - 2);
    bar(one.model, under, "#8a8f98", 1);
    add(line, "circle", "", { cx: x(one.model.centre), cy: under, r: 2.5, fill: "white", stroke: "#8a8f98" });
    bar(one, middle, INK, 1.5);
    add(line, "rect", "", { x: x(one.centre) - 3.5, y: middle - 3.5, width: 7, height: 7 });
  });

  y = bottom + 33;
  add(svg, "text", `log fold change, ${data.classes.join(" − ")}`, { x: (left + right) / 2, y, "text-anchor": "middle" });
  y += 6;
  for (const note of forestNotes(row)) write(note);
  write("■ The study's own estimate. ○ The model's, which draws on all studies.", { fill: SOFT });
  return sized(svg, width, y + 6);
}

byId("forest").toSvg = () => forestPlot(view.chosen, data.label[view.chosen] ?? data.gene[view.chosen]);
