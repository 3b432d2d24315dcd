// The volcano plot. It follows report.js, and shares its table's search and chosen gene.
{
  const figure = byId("volcano");
  const canvas = figure.querySelector("canvas");
  const margin = { left: 46, right: 10, top: 10, bottom: 40 };
  const REACH_OF_A_CLICK = 14;
  const SAVED = { width: 600, height: 400 };
  const { log_fold_change: changes, p_value: evidence } = data.columns;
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
    ring: ([cx, cy], r) => add(svg, "circle", "", { cx, cy, r, fill: "none", stroke: INK, "stroke-width": 1.5 }),
  });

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

    const dots = (rows, radius, opacity, uncalled) =>
      data.groups.forEach((group) => {
        const points = rows.filter((row) => groupOf(row) === group).map(place);
        pen.dots(points, radius, (!group.direction && uncalled) || group.colour, opacity);
      });
    const marked = view.rows.filter(isFitted);
    const isNarrowed = marked.length < data.gene.length;
    dots([...data.gene.keys()], 2, isNarrowed ? 0.1 : 0.75);
    if (isNarrowed) dots(marked, marked.length > 500 ? 2 : 3.5, 0.9, SOFT);
    if (!marked.includes(view.chosen)) return;
    const [x, y] = place(view.chosen);
    const name = (data.label[view.chosen] ?? data.gene[view.chosen]).slice(0, 24);
    pen.ring([x, y], 6);
    pen.text(name, x + (x > xOf(0) ? -11 : 11), y + 4, x > xOf(0) ? "end" : "start");
  };

  // It fills rows from the given height down, and returns where it ends.
  const paintLegend = (pen, width, top) => {
    const column = 26 + Math.max(...data.groups.map((group) => widthOf(group.legend)));
    const across = width >= margin.left + 2 * column ? 2 : 1;
    const groups = [...data.groups.slice(3), ...data.groups.slice(1, 3), data.groups[0]];
    groups.forEach((group, index) => {
      const [x, y] = [(across > 1 ? margin.left : 6) + (index % across) * column, top + 12 + 17 * Math.floor(index / across)];
      pen.dots([[x, y]], 4, group.colour, 1);
      pen.text(group.legend, x + 9, y + 4, "start");
    });
    return top + 6 + 17 * Math.ceil(groups.length / across);
  };

  const draw = () => {
    const [size, context, legend] = [shownSize(), canvas.getContext("2d"), newSvg()];
    [canvas.width, canvas.height] = [size.width * devicePixelRatio, size.height * devicePixelRatio];
    context.scale(devicePixelRatio, devicePixelRatio);
    paint(canvasPen(context), size);
    byId("volcano-legend").replaceChildren(sized(legend, size.width, paintLegend(svgPen(legend), size.width, 0)));
  };

  figure.toSvg = () => {
    const svg = newSvg();
    paint(svgPen(svg), SAVED);
    return sized(svg, SAVED.width, paintLegend(svgPen(svg), SAVED.width, SAVED.height));
  };

  const nearest = (event) => {
    const [xOf, yOf] = scales(shownSize());
    let [best, distance] = [null, REACH_OF_A_CLICK];
    changes.forEach((change, row) => {
      const apart = Math.hypot(xOf(change) - event.offsetX, yOf(evidence[row]) - event.offsetY);
      if (apart < distance) [best, distance] = [row, apart];
    });
    return best;
  };

  canvas.onmousemove = (event) => {
    const row = nearest(event);
    canvas.title = row === null ? "" : data.gene[row];
    canvas.style.cursor = row === null ? "" : "pointer";
  };
  canvas.onclick = (event) => {
    const row = nearest(event);
    if (row === null) return;
    if (!view.rows.includes(row)) {
      figure.dispatchEvent(new Event("widened"));
      byId("search").value = byId("filter").value = "";
      findRows();
    }
    view.chosen = row;
    view.page = Math.floor(view.rows.indexOf(row) / PAGE_SIZE);
    drawTable();
    drawGene();
  };
  document.addEventListener("genechosen", draw);
  new ResizeObserver(draw).observe(canvas);
}
