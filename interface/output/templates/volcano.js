// The volcano plot. It follows report.js, and shares its table's search and chosen gene.
{
  const canvas = document.querySelector("#volcano canvas");
  const margin = { left: 46, right: 10, top: 10, bottom: 40 };
  const COLOURS = ["#0072b2", "#c4c8ce", "#d55e00"];
  const REACH_OF_A_CLICK = 14;
  const size = { width: 0, height: 0 };
  const changes = data.columns.log_fold_change;
  const largest = (values) => 1.05 * values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
  const [reach, height] = [largest(changes), largest(data.evidence)];
  const xOf = (change) => margin.left + ((change / reach + 1) / 2) * (size.width - margin.left - margin.right);
  const yOf = (evidence) => margin.top + (1 - evidence / height) * (size.height - margin.top - margin.bottom);
  const place = (row) => [xOf(changes[row]), yOf(data.evidence[row])];

  const ticks = (low, high) => {
    const magnitude = 10 ** Math.floor(Math.log10((high - low) / 7));
    const step = magnitude * [1, 2, 5, 10].find((factor) => (high - low) / (factor * magnitude) <= 7);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(3));
  };

  const drawAxes = (pen) => {
    const line = (x, y, width, tall, tick) => {
      pen.fillStyle = tick ? "#e6e9ed" : "#8a8f98";
      pen.fillRect(x, y, width, tall);
      pen.fillStyle = "#57606a";
    };
    pen.textBaseline = "middle";
    pen.textAlign = "right";
    for (const tick of ticks(0, height)) {
      line(margin.left, yOf(tick), xOf(reach) - margin.left, 1, tick);
      pen.fillText(tick, margin.left - 6, yOf(tick));
    }
    pen.textAlign = "center";
    for (const tick of ticks(-reach, reach)) {
      line(xOf(tick), margin.top, 1, yOf(0) - margin.top, tick);
      pen.fillText(String(tick).replace("-", "−"), xOf(tick), yOf(0) + 12);
    }
    pen.fillText(`log fold change, ${data.classes.join(" − ")}`, xOf(0), size.height - 9);
    pen.rotate(-Math.PI / 2);
    pen.fillText("−log10 p-value", -yOf(height / 2), 9);
    pen.rotate(Math.PI / 2);
  };

  const draw = () => {
    Object.assign(size, { width: canvas.clientWidth, height: canvas.clientHeight });
    [canvas.width, canvas.height] = [size.width * devicePixelRatio, size.height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    const circle = (row, radius) => {
      pen.beginPath();
      pen.arc(...place(row), radius, 0, 2 * Math.PI);
    };
    const dots = (rows, radius, opacity, colours) => {
      pen.globalAlpha = opacity;
      for (const row of rows.slice().reverse()) {
        pen.fillStyle = colours[data.direction[row] + 1];
        circle(row, radius);
        pen.fill();
      }
      pen.globalAlpha = 1;
    };
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "12px system-ui, sans-serif";
    drawAxes(pen);
    const isNarrowed = view.rows.length < data.gene.length;
    dots([...data.gene.keys()], 2, isNarrowed ? 0.1 : 0.7, COLOURS);
    if (isNarrowed) dots(view.rows, view.rows.length > 500 ? 2 : 3.5, 0.9, [COLOURS[0], "#57606a", COLOURS[2]]);
    if (!view.rows.length) return;
    circle(view.chosen, 6);
    pen.lineWidth = 1.5;
    pen.stroke();
    const [x, y] = place(view.chosen);
    const isRight = x > xOf(0);
    pen.textAlign = isRight ? "right" : "left";
    pen.fillStyle = "#1c2128";
    pen.strokeStyle = "white";
    pen.lineWidth = 4;
    for (const write of [pen.strokeText, pen.fillText]) write.call(pen, data.gene[view.chosen].slice(0, 24), x + (isRight ? -11 : 11), y);
  };

  const nearest = (event) => {
    let [best, distance] = [null, REACH_OF_A_CLICK];
    changes.forEach((_, row) => {
      const [x, y] = place(row);
      const apart = Math.hypot(x - event.offsetX, y - event.offsetY);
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
