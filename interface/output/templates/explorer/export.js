// Downloads or copies all the rows that the table holds, so that a spreadsheet keeps text as text. It follows table.js.
{
  // The columns have their names from the CSV files, and only as many digits as the page knows exactly.
  const tableOfView = () => {
    const texts = [["gene", allGenes], ...annotations].map(([name, values]) => [name, (row) => values[row]]);
    const lists = view.kind
      ? [["group", () => view.kind.name], ["called", (row) => callIn(view.kind, row) !== 0], ["replicable", (row) => isReplicableIn(view.kind, row)]]
      : [];
    const isList = (name) => data.table.some((column) => column.name === name && column.format === "direction");
    const numbers = Object.entries(view.kind?.columns ?? data.packedColumns).map(([name, packed]) => {
      const exact = (x) => (x === null ? null : isList(name) ? x > 0 : +x.toPrecision(packed.digits - 1));
      return [name, (row) => exact(numberAt(packed, row))];
    });
    const columns = [...texts, ...lists, ...numbers];
    return [columns.map(([name]) => name), ...view.rows.map((row) => columns.map(([, cellOf]) => cellOf(row)))];
  };

  // As in genes.csv, an apostrophe keeps text from being run as a formula.
  const delimited = (table, delimiter) => {
    const written = (cell) => {
      if (typeof cell === "boolean") return cell ? "True" : "False";
      if (typeof cell !== "string") return cell ?? "";
      const text = /^(\s*[=+\-@]|['\t\r\n])/.test(cell) ? `'${cell}` : cell;
      return /["\r\n]/.test(text) || text.includes(delimiter) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    return table.map((row) => `${row.map(written).join(delimiter)}\r\n`).join("");
  };

  const escaped = (text) => text.replace(/[\x00-\x1f]/g, " ").replace(/[&<>]/g, (letter) => `&#${letter.charCodeAt(0)};`);

  // Excel and LibreOffice each take the format "@", text, from a pasted cell. Without it, SEPT2 becomes a date.
  const asHtml = (table) => {
    const cell = (value) =>
      typeof value === "string" ? `<td style='mso-number-format:"\\@"' sdnum="1033;0;@">${escaped(value)}</td>` : `<td>${value ?? ""}</td>`;
    return `<meta charset="utf-8"><table>${table.map((row) => `<tr>${row.map(cell).join("")}</tr>`).join("")}</table>`;
  };

  const CRC = Uint32Array.from({ length: 256 }, (_, byte) => {
    for (let bit = 0; bit < 8; bit++) byte = byte & 1 ? 0xedb88320 ^ (byte >>> 1) : byte >>> 1;
    return byte;
  });
  const checksum = (bytes) => ~bytes.reduce((sum, byte) => CRC[(sum ^ byte) & 255] ^ (sum >>> 8), ~0);
  const short = (x) => [x & 255, (x >>> 8) & 255];
  const long = (x) => [...short(x), ...short(x >>> 16)];

  // The parts of a ZIP archive without compression.
  const zipped = (files) => {
    const [VERSION, NEW_YEAR_1980] = [short(20), short(33)];
    const [parts, directory, count] = [[], [], short(Object.keys(files).length)];
    let offset = 0;
    for (const [path, text] of Object.entries(files)) {
      const [name, content] = [path, text].map((one) => new TextEncoder().encode(one));
      const sizes = [...long(content.length), ...long(content.length), ...short(name.length), ...short(0)];
      const entry = [...VERSION, ...Array(6).fill(0), ...NEW_YEAR_1980, ...long(checksum(content)), ...sizes];
      const header = Uint8Array.from([...long(0x04034b50), ...entry, ...name]);
      directory.push(...long(0x02014b50), ...VERSION, ...entry, ...Array(10).fill(0), ...long(offset), ...name);
      parts.push(header, content);
      offset += header.length + content.length;
    }
    const end = [...long(0x06054b50), ...long(0), ...count, ...count, ...long(directory.length), ...long(offset), ...short(0)];
    return [...parts, Uint8Array.from([...directory, ...end])];
  };

  const asWorkbook = (table) => {
    const [SCHEMAS, TYPE] = ["http://schemas.openxmlformats.org", "application/vnd.openxmlformats"];
    const [MAIN, RELATIONS] = [`${SCHEMAS}/spreadsheetml/2006/main`, `${SCHEMAS}/officeDocument/2006/relationships`];
    const link = (kind, target) =>
      `<Relationships xmlns="${SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" Type="${RELATIONS}/${kind}" Target="${target}"/></Relationships>`;
    const part = (name, kind) => `<Override PartName="/xl/${name}" ContentType="${TYPE}-officedocument.spreadsheetml.${kind}+xml"/>`;
    const cell = (value) => {
      if (typeof value === "string") return `<c t="inlineStr"><is><t xml:space="preserve">${escaped(value)}</t></is></c>`;
      return value === null ? "<c/>" : `<c${typeof value === "boolean" ? ' t="b"' : ""}><v>${+value}</v></c>`;
    };
    const rows = table.map((row, place) => `<row r="${place + 1}">${row.map(cell).join("")}</row>`).join("");
    return zipped({
      "[Content_Types].xml":
        `<Types xmlns="${SCHEMAS}/package/2006/content-types"><Default Extension="rels" ContentType="${TYPE}-package.relationships+xml"/>` +
        `${part("workbook.xml", "sheet.main")}${part("worksheets/sheet1.xml", "worksheet")}</Types>`,
      "_rels/.rels": link("officeDocument", "xl/workbook.xml"),
      "xl/workbook.xml": `<workbook xmlns="${MAIN}" xmlns:r="${RELATIONS}"><sheets><sheet name="genes" sheetId="1" r:id="rId1"/></sheets></workbook>`,
      "xl/_rels/workbook.xml.rels": link("worksheet", "worksheets/sheet1.xml"),
      "xl/worksheets/sheet1.xml": `<worksheet xmlns="${MAIN}"><sheetData>${rows}</sheetData></worksheet>`,
    });
  };

  // Unlike navigator.clipboard, this also works on a page that is served without HTTPS.
  const copy = (table) => {
    const fill = (event) => {
      event.clipboardData.setData("text/plain", delimited(table, "\t"));
      event.clipboardData.setData("text/html", asHtml(table));
      event.preventDefault();
    };
    document.addEventListener("copy", fill);
    const isCopied = document.execCommand("copy");
    document.removeEventListener("copy", fill);
    byId("exported").textContent = isCopied ? `Copied ${countOf(table.length - 1, "gene")}.` : "The browser refused to copy. Download the rows instead.";
  };

  const name = () => fileName("selected genes", ...selection());
  byId("as-xlsx").onclick = () => download(asWorkbook(tableOfView()), `${name()}.xlsx`);
  byId("as-csv").onclick = () => download([delimited(tableOfView(), ",")], `${name()}.csv`);
  byId("copy").onclick = () => copy(tableOfView());
}
