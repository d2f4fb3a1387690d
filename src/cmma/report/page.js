// The page reads whole without this. It adds searching, sorting, points that lead to their rows, and tables that fit.
const table = document.querySelector("table.lookup");
const rows = [...table.tBodies[0].rows];
const search = document.querySelector("input[type=search]");
const found = document.querySelector("#found");

// Only the cells of text are searched, as a number in a name would also be found in other trials' effects.
function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  for (const row of rows) {
    const text = [...row.querySelectorAll(".l")].map((cell) => cell.textContent.toLowerCase()).join(" ");
    row.hidden = !words.every((word) => text.includes(word));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  found.textContent = search.value.trim() && `Showing the ${shown} of ${rows.length} rows that match “${search.value}”.`;
}

function sortBy(header) {
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  const names = new Intl.Collator("en", { numeric: true });
  const text = (row) => row.cells[header.cellIndex].textContent;
  const value = (row) => parseFloat(text(row).replace("−", "-").replaceAll(",", ""));
  const byNumber = (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0;
  const byName = (a, b) => sign * names.compare(text(a), text(b));
  for (const other of header.parentElement.cells) other.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  table.tBodies[0].replaceChildren(...rows.toSorted(header.className === "r" ? byNumber : byName));
}

function addToSvg(parent, tag, attributes) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// A figure is one stop for the Tab key, and the arrow keys go through its points.
function linkPoints(group) {
  const label = group.closest("figure").querySelector("output");
  const points = [];
  for (const point of group.dataset.points.split(",")) {
    const [row, cx, cy] = point.split(" ");
    const name = rows[row].cells[0].textContent;
    const link = addToSvg(group, "a", { href: `#${rows[row].id}`, tabindex: group.firstChild ? -1 : 0 });
    addToSvg(link, "title", {}).textContent = name;
    addToSvg(link, "circle", { cx, cy, r: 4 });
    link.onfocus = () => (label.textContent = name);
    points.push({ link, name, cx, cy });
  }
  delete group.dataset.points;
  // Points overlap, so only the nearest one takes the pointer.
  group.ownerSVGElement.onpointermove = group.ownerSVGElement.onpointerdown = (event) => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(group.getScreenCTM().inverse());
    const away = ({ cx, cy }) => Math.hypot(cx - x, cy - y);
    const nearest = points.reduce((best, point) => (away(point) < away(best) ? point : best));
    for (const point of points) point.link.classList.toggle("nearest", point === nearest && away(point) < 8);
    if (away(nearest) < 8) label.textContent = nearest.name;
  };
  group.onkeydown = (event) => {
    if (!event.key.startsWith("Arrow")) return;
    event.preventDefault();
    (/Right|Down/.test(event.key) ? event.target.nextSibling : event.target.previousSibling)?.focus();
  };
}

// A table that is too wide for the page becomes a card for each row, in which each cell has its heading.
function fitTables() {
  for (const box of document.querySelectorAll(".table")) {
    if (box.closest("details:not([open])")) continue;
    box.classList.remove("cards");
    const { offsetWidth, tHead, tBodies } = box.firstElementChild;
    if (offsetWidth <= box.clientWidth + 1) continue;
    const titles = [...tHead.rows[0].cells].map((cell) => cell.textContent);
    for (const cell of tBodies[0].querySelectorAll("td:not([data-title])")) cell.dataset.title = titles[cell.cellIndex];
    box.classList.add("cards");
  }
}

function reveal(id) {
  const target = id && document.getElementById(id);
  if (!target) return;
  target.closest("details")?.setAttribute("open", "");
  if (target.hidden) {
    search.value = "";
    filter();
  }
}

function prepareShown() {
  fitTables();
  for (const group of document.querySelectorAll("[data-points]")) {
    if (!group.closest("details:not([open])")) linkPoints(group);
  }
}

for (const header of table.tHead.rows[0].cells) {
  const button = document.createElement("button");
  header.dataset.title = header.textContent;
  button.append(...header.childNodes);
  button.onclick = () => sortBy(header);
  header.append(button);
}
search.closest("p").hidden = false;
search.oninput = filter;
reveal(location.hash.slice(1));
prepareShown();
document.addEventListener("toggle", prepareShown, true);
addEventListener("resize", fitTables);
document.addEventListener("click", (event) => reveal(event.target.closest("a[href^='#']")?.getAttribute("href").slice(1)));
if (location.protocol === "file:") document.querySelector("#index")?.remove();
