// The gene sets that are called, or depend on --by. Choosing one narrows the table and the volcano plot to its genes. It follows report.js.
{
  const HEADINGS_AT_ONCE = 15;
  const body = byId("set-table").tBodies[0];
  const sets = data.sets;
  let shown = HEADINGS_AT_ONCE;

  const choose = (set) => {
    view.set = set && new Set(set.rows);
    byId("chosen-set").hidden = !set;
    byId("chosen-set-name").textContent = set ? set.name : "";
    byId("search").value = byId("filter").value = "";
    findRows();
    if (set) byId("genes").scrollIntoView();
  };

  const addRow = (set, isMember) => {
    const line = add(body, "tr", "", { class: isMember ? "member" : "" });
    add(add(line, "td", ""), "button", set.name, { type: "button" }).onclick = () => choose(set);
    const side = set.z > 0 ? "up" : "down";
    add(line, "td", set.called ? side : "not called", { class: set.called ? side : "" });
    for (const text of [set.replicable ? "yes" : "no", set.rows.length, signed(1)(set.z), small(set.q)]) add(line, "td", text);
    if (by) add(line, "td", set.qBy === null ? "not tested" : `${set.differs ? "yes" : "not shown"}, q = ${small(set.qBy)}`);
    add(line, "td", set.leading, { class: "leading" });
    return line;
  };

  const draw = () => {
    const query = byId("set-search").value.trim().toLowerCase();
    const matches = (set) => set.name.toLowerCase().includes(query);
    const groups = sets.filter((group) => group.some(matches));
    body.replaceChildren();
    for (const [head, ...others] of groups.slice(0, shown)) {
      const first = addRow(head, false).cells[0];
      const lines = others.map((set) => Object.assign(addRow(set, true), { hidden: !(query && matches(set)) }));
      if (!others.length) continue;
      const more = add(first, "button", `and ${counted(others.length)} that ${others.length > 1 ? "overlap" : "overlaps"} it`, { type: "button", class: "more", "aria-expanded": false });
      more.onclick = () => {
        const isOpen = more.getAttribute("aria-expanded") === "true";
        more.setAttribute("aria-expanded", !isOpen);
        for (const line of lines) line.hidden = isOpen;
      };
    }
    byId("more-sets").hidden = groups.length <= shown;
    byId("set-count").textContent = groups.length ? `${counted(Math.min(shown, groups.length))} of ${counted(groups.length)} headings.` : "No called set matches.";
  };

  byId("set-search").oninput = draw;
  byId("more-sets").onclick = () => {
    shown += 4 * HEADINGS_AT_ONCE;
    draw();
  };
  byId("all-genes").onclick = () => choose(null);
  byId("volcano").addEventListener("widened", () => choose(null));
  draw();
}
