// The table of gene sets. Choosing one narrows the table and the volcano plot to its genes. It follows table.js.
{
  const HEADINGS_AT_ONCE = 15;
  const body = byId("set-table").tBodies[0];
  let shown = HEADINGS_AT_ONCE;

  const choose = (set) => {
    chooseSet(set.name);
    byId("all-genes").focus({ preventScroll: true });
    byId("chosen-set").scrollIntoView();
  };

  const addRow = (set, isMember) => {
    const line = add(body, "tr", "", { class: isMember ? "member" : "" });
    const button = add(add(line, "td", ""), "button", "", { type: "button", "aria-label": set.name });
    button.append(...breakable(set.name));
    button.onclick = () => choose(set);
    const side = set.z > 0 ? "up" : "down";
    add(line, "td", set.called ? side : "not called", { class: set.called ? side : "" });
    for (const text of [set.replicable ? "yes" : "no", set.steps.length, signed(1)(set.z), small(set.q)]) add(line, "td", text);
    if (by) add(line, "td", set.qBy === null ? "not tested" : `${set.differs ? "yes" : "not shown"}, q = ${small(set.qBy)}`);
    add(line, "td", set.leading, { class: "leading" });
    return line;
  };

  // Without a search, only the sets that are called or depend on --by are listed. With one, those with most of its words.
  const matching = (words) => {
    const sets = data.sets.flat();
    if (!words) return { matches: new Set(sets.filter((set) => set.called || set.differs)) };
    const counts = sets.map((set) => words.filter((word) => set.name.toLowerCase().includes(word)).length);
    const most = counts.reduce((a, b) => Math.max(a, b), 1);
    return { matches: new Set(sets.filter((_, place) => counts[place] === most)), isPartial: most < words.length };
  };

  const draw = () => {
    const words = byId("set-search").value.toLowerCase().match(/[\p{L}\p{N}]+/gu);
    const { matches, isPartial } = matching(words);
    const groups = data.sets.filter((group) => group.some((set) => matches.has(set)));
    body.replaceChildren();
    for (const [head, ...others] of groups.slice(0, shown)) {
      const first = addRow(head, false).cells[0];
      const lines = others.map((set) => Object.assign(addRow(set, true), { hidden: !(words && matches.has(set)) }));
      if (!others.length) continue;
      const text = `and ${counted(others.length)} that ${others.length > 1 ? "overlap" : "overlaps"} it`;
      const more = add(first, "button", text, { type: "button", class: "more", "aria-expanded": lines.every((line) => !line.hidden) });
      more.onclick = () => {
        const isOpen = more.getAttribute("aria-expanded") === "true";
        more.setAttribute("aria-expanded", !isOpen);
        for (const line of lines) line.hidden = isOpen;
      };
    }
    byId("more-sets").hidden = groups.length <= shown;
    byId("set-count").textContent = groups.length ? `${counted(Math.min(shown, groups.length))} of ${countOf(groups.length, "heading")}.` : "";
    const lack = `No tested set has ${groups.length ? "all these words, but these have some" : "such a name"}. Sets with too few or too many fitted genes were not tested.`;
    const notes = words ? [(isPartial || !groups.length) && lack] : [!groups.length && "No set is called. The search finds any that was tested."];
    showNotes(byId("set-notes"), notes.filter(Boolean));
  };

  byId("set-search").oninput = draw;
  byId("more-sets").onclick = () => {
    const firstNew = body.rows.length;
    shown += 4 * HEADINGS_AT_ONCE;
    draw();
    body.rows[firstNew].querySelector("button").focus();
  };
  draw();
}
