// The volcano plot. It follows table.js and labels.js, and shares its table's search and chosen gene.
{
  const figure = byId("volcano");
  const canvas = figure.querySelector("canvas");
  const margin = { left: 46, right: 10, top: 10, bottom: 40 };
  const REACH_OF_A_CLICK = 14;
  const [MOST_LABELS, FEW, DIMMED, GREY] = [30, 500, "#e4e7eb", "#8a8f98"];
  const SAVED = { width: 600, height: 400 };
  const changes = data.columns.log_fold_change;
  const evidence = data.columns.p_value.map((p) => -Math.log10(Math.max(p, 1e-300)));
  const marked = () => view.rows.filter(isFitted);
  const isNarrowed = () => marked().length < data.gene.length;
  const colourOf = (group) => (isNarrowed() && !group.direction ? GREY : group.colour);
  const labelOf = (row) => data.label[row] ?? data.gene[row];
  const largest = (values) => 1.05 * values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
  const [reach, height] = [largest(changes), largest(evidence)];
  const shownSize = () => ({ width: canvas.clientWidth, height: canvas.clientHeight });
  const scales = (size) => [
    (change) => margin.left + ((change / reach + 1) / 2) * (size.width - margin.left - margin.right),
    (value) => margin.top + (1 - value / height) * (size.height - margin.top - margin.bottom),
  ];

  // Two pens draw the same picture: a canvas keeps up with typing in the search, and SVG is for saving.
  const canvasPen = (context) => ({
    box(x, y, width, tall, fillStyle) {
      Object.assign(context, { fillStyle }).fillRect(x, y, width, tall);
    },
    text(words, x, y, anchor, angle = 0) {
      context.save();
      context.translate(x, y);
      context.rotate((angle * Math.PI) / 180);
      Object.assign(context, { font: `12px ${FONT}`, textAlign: anchor === "middle" ? "center" : anchor });
      Object.assign(context, { fillStyle: INK, strokeStyle: "white", lineWidth: 3, lineJoin: "round" });
      context.strokeText(words, 0, 0);
      context.fillText(words, 0, 0);
      context.restore();
    },
    dots(points, radius, fillStyle, globalAlpha) {
      Object.assign(context, { fillStyle, globalAlpha });
      for (const point of points) {
        context.beginPath();
        context.arc(...point, radius, 0, 2 * Math.PI);
        context.fill();
      }
      context.globalAlpha = 1;
    },
    line(from, to) {
      context.beginPath();
      context.moveTo(...from);
      context.lineTo(...to);
      Object.assign(context, { strokeStyle: SOFT, lineWidth: 0.6 }).stroke();
    },
    ring(point, radius) {
      context.beginPath();
      context.arc(...point, radius, 0, 2 * Math.PI);
      Object.assign(context, { strokeStyle: INK, lineWidth: 1.5 }).stroke();
    },
  });
  const svgPen = (svg) => ({
    box: (x, y, width, height, fill) => add(svg, "rect", "", { x, y, width, height, fill }),
    text: (words, x, y, anchor, angle = 0) =>
      add(svg, "text", words, { transform: `translate(${x} ${y}) rotate(${angle})`, "text-anchor": anchor }),
    // One path of round-ended specks: as circles, the points would make a PDF of several megabytes.
    dots(points, radius, stroke, opacity) {
      const d = points.map(([x, y]) => `M${x.toFixed(1)} ${y.toFixed(1)}h.01`).join("");
      const style = { stroke, "stroke-opacity": opacity, "stroke-width": 2 * radius, "stroke-linecap": "round" };
      if (d) add(svg, "path", "", { d, fill: "none", ...style });
    },
    line: ([x1, y1], [x2, y2]) => add(svg, "line", "", { x1, y1, x2, y2, stroke: SOFT, "stroke-width": 0.6 }),
    ring: ([cx, cy], r) => add(svg, "circle", "", { cx, cy, r, fill: "none", stroke: INK, "stroke-width": 1.5 }),
  });

  // It returns how many of the genes that were searched for have no label.
  const paint = (pen, size) => {
    const [xOf, yOf] = scales(size);
    const place = (row) => [xOf(changes[row]), yOf(evidence[row])];
    for (const tick of ticks(0, height, 7)) {
      pen.box(margin.left, yOf(tick), xOf(reach) - margin.left, 1, tick ? GRID : SOFT);
      pen.text(String(tick), margin.left - 6, yOf(tick) + 4, "end");
    }
    for (const tick of ticks(-reach, reach, 7)) {
      pen.box(xOf(tick), margin.top, 1, yOf(0) - margin.top, tick ? GRID : SOFT);
      pen.text(String(tick).replace("-", "−"), xOf(tick), yOf(0) + 16, "middle");
    }
    pen.text(`log fold change, ${data.classes.join(" − ")}`, xOf(0), size.height - 5, "middle");
    pen.text("−log10 p-value", 13, yOf(height / 2), "middle", -90);

    const rows = marked();
    const hasRims = isNarrowed() && rows.length <= FEW;
    if (isNarrowed()) pen.dots([...data.gene.keys()].map(place), 2, DIMMED, 1);
    for (const group of data.groups) {
      const points = rows.filter((row) => groupOf(row) === group).map(place);
      if (hasRims) pen.dots(points, 3.9, INK, 1);
      pen.dots(points, hasRims ? 3 : 2, colourOf(group), isNarrowed() ? 1 : 0.75);
    }

    const chosen = rows.filter((row) => row === view.chosen);
    for (const row of chosen) pen.ring(place(row), 6.5);
    const surest = hasRims ? rows.sort((a, b) => view.named.has(b) - view.named.has(a) || evidence[b] - evidence[a]) : [];
    const labels = [...new Set([...chosen, ...surest])].slice(0, Math.max(MOST_LABELS, view.named.size + 1)).map((row) => ({
      row,
      text: labelOf(row),
      point: place(row),
      side: changes[row] > 0 ? 1 : -1,
      gap: row === view.chosen ? 10 : 7,
      isWanted: row === view.chosen || view.named.has(row),
    }));
    const placed = placedLabels(labels, surest.map(place), { left: margin.left, right: size.width, top: 6, bottom: yOf(0) - 4 });
    for (const { leader } of placed) if (leader) pen.line(...leader);
    for (const { text, left, y } of placed) pen.text(text, left, y + 4, "start");
    return [...view.named].filter(isFitted).length - placed.filter(({ row }) => view.named.has(row)).length;
  };

  // It fills rows from the given height down, and returns where it ends. It counts the marked genes.
  const paintLegend = (pen, width, top) => {
    const rows = marked();
    const entries = [...data.groups.slice(3), ...data.groups.slice(1, 3), data.groups[0]].map((group) => [
      `${group.name} (${counted(rows.filter((row) => groupOf(row) === group).length)})`,
      colourOf(group),
    ]);
    if (isNarrowed()) entries.push([`other genes (${counted(data.gene.length - rows.length)})`, DIMMED]);
    const column = 26 + Math.max(...data.groups.map((group) => widthOf(`${group.name} (${counted(group.size)})`)));
    const across = width >= margin.left + 2 * column ? 2 : 1;
    entries.forEach(([words, colour], index) => {
      const [x, y] = [(across > 1 ? margin.left : 6) + (index % across) * column, top + 12 + 17 * Math.floor(index / across)];
      pen.dots([[x, y]], 4, colour, 1);
      pen.text(words, x + 9, y + 4, "start");
    });
    return top + 6 + 17 * Math.ceil((data.groups.length + 1) / across);
  };

  const draw = () => {
    const [size, context, legend] = [shownSize(), canvas.getContext("2d"), newSvg()];
    [canvas.width, canvas.height] = [size.width * devicePixelRatio, size.height * devicePixelRatio];
    context.scale(devicePixelRatio, devicePixelRatio);
    paint(canvasPen(context), size);
    figure.dataset.name = fileName("volcano", ...selection());
    byId("volcano-legend").replaceChildren(sized(legend, size.width, paintLegend(svgPen(legend), size.width, 0)));
  };

  figure.toSvg = () => {
    const [svg, query] = [newSvg(), search.value.trim()];
    const sought = query && (query.length > 60 ? "A list of genes" : `Search: ${query}`);
    const title = [...selection(), sought].filter(Boolean).flatMap((words) => wrapped(words, (SAVED.width - margin.left) / BOLD));
    title.forEach((line, index) => add(svg, "text", line, { x: margin.left, y: 16 * (index + 1), "font-weight": "bold" }));
    const pen = svgPen(add(svg, "g", "", { transform: `translate(0 ${16 * title.length})` }));
    const unlabelled = paint(pen, SAVED);
    let bottom = paintLegend(pen, SAVED.width, SAVED.height);
    if (unlabelled) pen.text(`There was no room to name ${countOf(unlabelled, "gene")} of the list.`, margin.left, (bottom += 16) - 4, "start");
    return sized(svg, SAVED.width, 16 * title.length + bottom);
  };

  const nearest = (event, rows) => {
    const [xOf, yOf] = scales(shownSize());
    let [best, distance] = [null, REACH_OF_A_CLICK];
    for (const row of rows) {
      const apart = Math.hypot(xOf(changes[row]) - event.offsetX, yOf(evidence[row]) - event.offsetY);
      if (apart < distance) [best, distance] = [row, apart];
    }
    return best;
  };

  // A marked gene goes before a nearer one in the background. While a set is shown, only its genes can be chosen.
  const pointedAt = (event) => nearest(event, marked()) ?? (view.set === null ? nearest(event, data.gene.keys()) : null);

  canvas.onmousemove = (event) => {
    const row = pointedAt(event);
    canvas.title = row === null ? "" : labelOf(row);
    canvas.style.cursor = row === null ? "" : "pointer";
  };
  canvas.onclick = (event) => {
    const row = pointedAt(event);
    if (row === null) return;
    if (!view.rows.includes(row)) chooseSet(null);
    Object.assign(view, { chosen: row, page: Math.floor(view.rows.indexOf(row) / PAGE_SIZE) });
    drawView();
  };
  document.addEventListener("genechosen", draw);
  new ResizeObserver(draw).observe(canvas);
}
