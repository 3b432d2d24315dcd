// Saves a figure as SVG, or as PDF by printing it alone. A figure that a script draws has a method toSvg of its own.
"use strict";
function download(parts, name, type = "application/octet-stream") {
  const href = URL.createObjectURL(new Blob(parts, { type }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

{
  const addressOf = (figure) =>
    figure.toSvg
      ? `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(figure.toSvg()))}`
      : figure.querySelector("img").src;

  // Browsers limit the length of a data address that is downloaded, but not a blob's.
  const saveSvg = (address, name) => download([decodeURIComponent(address.slice(address.indexOf(",") + 1))], `${name}.svg`, "image/svg+xml");

  const printAlone = async (address, name) => {
    const image = Object.assign(new Image(), { src: address, id: "printed" });
    await image.decode();
    dispatchEvent(new Event("afterprint")); // not every browser reports that an earlier print has ended
    const [paper, title] = [document.createElement("style"), document.title];
    paper.textContent = `@page { size: ${image.naturalWidth + 2}px ${image.naturalHeight + 2}px; margin: 0; }`;
    document.body.append(image, paper);
    document.title = name; // which the browser offers as the file's name
    const restore = () => {
      image.remove();
      paper.remove();
      document.title = title;
    };
    addEventListener("afterprint", restore, { once: true });
    print();
  };

  for (const button of document.querySelectorAll(".save button")) {
    const figure = button.closest("figure");
    button.onclick = () => (button.value === "svg" ? saveSvg : printAlone)(addressOf(figure), figure.dataset.name);
  }
}
