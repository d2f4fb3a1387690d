// The page reads whole without this. It adds searching, sorting, and points that lead to their rows.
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
  found.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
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
  for (const point of group.dataset.points.split(",")) {
    const [row, cx, cy] = point.split(" ");
    const name = rows[row].cells[0].textContent;
    const link = addToSvg(group, "a", { href: `#${rows[row].id}`, tabindex: group.firstChild ? -1 : 0 });
    addToSvg(link, "title", {}).textContent = name;
    addToSvg(link, "circle", { cx, cy, r: 4 });
    link.onfocus = link.onpointerenter = () => (label.textContent = name);
  }
  delete group.dataset.points;
  group.onkeydown = (event) => {
    if (!event.key.startsWith("Arrow")) return;
    event.preventDefault();
    (/Right|Down/.test(event.key) ? event.target.nextSibling : event.target.previousSibling)?.focus();
  };
}

function linkShownPoints() {
  for (const group of document.querySelectorAll("[data-points]")) {
    if (!group.closest("details:not([open])")) linkPoints(group);
  }
}

for (const header of table.tHead.rows[0].cells) {
  const button = document.createElement("button");
  button.append(...header.childNodes);
  button.onclick = () => sortBy(header);
  header.append(button);
}
search.parentElement.hidden = false;
search.oninput = filter;
linkShownPoints();
document.addEventListener("toggle", linkShownPoints, true);
document.addEventListener("click", (event) => {
  const id = event.target.closest("a[href^='#']")?.getAttribute("href").slice(1);
  const target = id && document.getElementById(id);
  if (!target) return;
  target.closest("details")?.setAttribute("open", "");
  if (target.hidden) {
    search.value = "";
    filter();
  }
});
if (location.protocol === "file:") document.querySelector("#index")?.remove();
