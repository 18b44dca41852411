"use strict";
const ROWS_IN_PRINT = 300;
const byName = new Intl.Collator(undefined, { numeric: true });
const asNumber = (text) => (text === "∞" ? Infinity : Number.isNaN(parseFloat(text)) ? -Infinity : parseFloat(text));

// Names are the user's text, so cells are only ever filled through textContent.
for (const section of document.querySelectorAll("section.table")) {
  const rows = JSON.parse(section.querySelector("script").textContent);
  const headings = [...section.querySelectorAll("th")];
  const numeric = headings.map((heading) => heading.classList.contains("number"));
  const body = section.querySelector("tbody");
  const filter = section.querySelector("input");
  let limit = body.rows.length;

  const draw = (most = limit) => {
    const wanted = filter ? filter.value.toLowerCase() : "";
    const matching = rows.filter((row) => row.some((cell, i) => !numeric[i] && cell.toLowerCase().includes(wanted)));
    body.replaceChildren();
    for (const row of matching.slice(0, most)) {
      const line = body.appendChild(document.createElement("tr"));
      row.forEach((text, i) => Object.assign(line.insertCell(), { textContent: text, className: numeric[i] ? "number" : "" }));
    }
    if (!filter) return;
    section.querySelector(".shown").textContent = `${body.rows.length.toLocaleString("en")} of ${matching.length.toLocaleString("en")} rows`;
    section.querySelector(".show-more").hidden = most >= matching.length;
  };

  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const descending = before ? before === "ascending" : numeric[column];
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
      const compare = numeric[column] ? (a, b) => asNumber(a) - asNumber(b) || 0 : byName.compare;
      rows.sort((a, b) => (descending ? -1 : 1) * compare(a[column], b[column]));
      draw();
    });
  });
  filter?.addEventListener("input", () => draw());
  section.querySelector(".show-more")?.addEventListener("click", () => draw((limit = Math.max(4 * limit, 200))));
  addEventListener("beforeprint", () => draw(Math.max(limit, ROWS_IN_PRINT)));
  addEventListener("afterprint", () => draw());
}

const plan = document.querySelector("svg.plan");
const figure = plan.closest("figure");
const view = plan.viewBox.baseVal;
const whole = { x: 0, y: 0, width: view.width, height: view.height };
const longestBar = Math.max(...[...figure.querySelectorAll(".bar")].map((bar) => bar.style.getPropertyValue("--length")));

function zoomBy(factor) {
  const zoom = Math.min(Math.max((factor * whole.width) / view.width, 1), 256);
  const [width, height] = [whole.width / zoom, whole.height / zoom];
  const centred = { x: view.x + (view.width - width) / 2, y: view.y + (view.height - height) / 2, width, height };
  Object.assign(view, zoom === 1 ? whole : centred);
  figure.style.setProperty("--zoom", zoom);
  figure.classList.toggle("too-long", zoom * longestBar > 1);
  for (const label of plan.querySelectorAll("[data-from]")) label.setAttribute("display", zoom < label.dataset.from ? "none" : "inline");
}
for (const button of figure.querySelectorAll("[data-zoom]")) {
  button.addEventListener("click", () => zoomBy(Number(button.dataset.zoom)));
}
plan.addEventListener("pointermove", (event) => {
  if (event.buttons !== 1) return;
  view.x -= (event.movementX * view.width) / plan.clientWidth;
  view.y -= (event.movementY * view.width) / plan.clientWidth;
});
