// The what-if and the period. They repeat result/plan.py and result/impact.py, and a test holds them to those.
const sum = (values) => values.reduce((total, value) => total + value, 0);
const dot = (first, second) => sum(first.map((value, index) => value * second[index]));
const quadratic = (weights, matrix) => dot(weights, matrix.map((row) => dot(row, weights)));
const signed = (text) => text.replace("-", "−");
const inDigits = (value, digits) => signed(value.toLocaleString("en", { maximumSignificantDigits: digits }));

// As result/numbers.py rounds them.
function withInterval(value, ends, unit = "") {
  const [low, high] = ends.toSorted((a, b) => a - b);
  const largest = Math.max(Math.abs(low), Math.abs(high));
  let decimals = largest && Math.ceil(-Math.log10(Math.max(high - low, 1e-5 * largest) / 5));
  if (unit && largest < 1000) decimals = Math.max(decimals, 0);
  const nearest = 2 * Math.min(Math.abs(low), Math.abs(high)) * (1 - 1e-9);
  if (low * high > 0) decimals = Math.max(decimals, -Math.floor(Math.log10(nearest)));
  const places = Math.min(Math.max(decimals, 0), 20);
  const options = { minimumFractionDigits: places, maximumFractionDigits: places };
  const show = (number) => signed((Math.round(number * 10 ** decimals) / 10 ** decimals + 0).toLocaleString("en", options)) + unit;
  return `${show(value)} (${show(low)} to ${show(high)})`;
}

const scaled = (factor, value, ends, unit) => withInterval(factor * value, ends.map((end) => factor * end), unit);

function addTo(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function whatIf(model, inputs, output) {
  const typed = model.inputs.map(([name, unit, range], index) => [name, unit * inputs[index].valueAsNumber, range ?? [0, 0]]);
  const moves = typed.filter(([, move]) => !isNaN(move));
  if (!moves.length) return;
  const changes = new Map(moves);
  const free = model.steps.filter(([name]) => !changes.has(name));
  const causesOf = (step) => step.terms.map((cause) => changes.get(cause) ?? 0);
  for (const [name, step] of free) changes.set(name, dot(step.coef, causesOf(step)));
  const isUpstream = (name) => !model.drivers.includes(name) && model.steps.some(([, step]) => step.terms.includes(name));
  const weights = model.owners.map((name, index) => {
    const change = isUpstream(name) ? 0 : (changes.get(name) ?? 0);
    const first = model.owners.indexOf(name);
    if (index === first || !change) return change;
    return ((1 + change / model.levels[first]) ** (index - first + 1) - 1) * (model.levels[index] ?? NaN);
  });
  const worth = new Map();
  for (const [name, change] of changes) {
    worth.set(name, change && dot(weights.map((weight, index) => weight * (model.owners[index] === name)), model.coef) / change);
  }
  let variance = quadratic(weights, model.cov);
  for (const [name, step] of free.toReversed()) {
    variance += worth.get(name) ** 2 * quadratic(causesOf(step), step.cov);
    step.terms.forEach((cause, index) => worth.set(cause, (worth.get(cause) ?? 0) + step.coef[index] * worth.get(name)));
  }
  const [value, margin] = [dot(weights, model.coef), model.t * Math.sqrt(Math.max(variance, 0))];
  if (!isFinite(value)) return addTo(output, "p", "The response is curved, so this needs the metrics' levels.");
  const ends = [value - margin, value + margin];
  const share = model.level ? `, which is ${scaled(100 / model.level, value, ends, "%")}` : "";
  addTo(output, "p", `Mean ${model.kpi} should change by ${withInterval(value, ends)}${share}.`);
  for (const [name, move, [low, high]] of moves) {
    if (move < Math.min(low, 0) || move > Math.max(high, 0)) addTo(output, "p", `No past test moved ${name} that far.`, "aside");
  }
}

// The log of the product of 1 + each effect that counts by its reach, and the variance of that.
function compound(model, launches, key) {
  const parts = launches.map((launch) => {
    const [share, { estimate, ci }] = [model.sign * launch.reach, launch[key]];
    const factor = Math.max(1 + share * estimate, 1e-9);
    const loadings = key === "effect" ? launch.loadings.map((loading) => (share * loading) / factor) : [];
    const own = ((share * (ci[1] - ci[0])) / (2 * model.z) / factor) ** 2 - dot(loadings, loadings);
    return { log: Math.log(factor), own: Math.max(own, 0), loadings };
  });
  const shared = (parts[0]?.loadings ?? []).map((_, index) => sum(parts.map((part) => part.loadings[index])));
  return { logs: parts.map((part) => part.log), variance: sum(parts.map((part) => part.own)) + dot(shared, shared) };
}

function period(model, [since, until], output) {
  if (!since.value && !until.value) return;
  const within = model.launches.filter(({ day }) => day && day >= since.value && day <= (until.value || day));
  const [counted, doubted] = ["effect", "possible"].map((key) => within.filter((launch) => launch[key]));
  const unknown = [...counted, ...doubted].find((launch) => launch.reach === null);
  if (unknown) return addTo(output, "p", `There is no total, as the reach of ${unknown.experiment} is unknown.`);
  if (!counted.length) return addTo(output, "p", "No launch can be counted in that period.");
  const [sure, doubt] = [compound(model, counted, "effect"), compound(model, doubted, "possible")];
  const [log, margin] = [sum(sure.logs), model.z * Math.sqrt(sure.variance + doubt.variance)];
  const end = (side) => model.sign * Math.expm1(log + side * margin + sum(doubt.logs.filter((own) => side * own > 0)));
  const [total, ends] = [model.sign * Math.expm1(log), [end(-1), end(1)]];
  const amount = model.amount ? `, or ${scaled(model.amount, total, ends)} a year` : "";
  const launches = `${counted.length} launch${counted.length > 1 ? "es" : ""}`;
  addTo(output, "p", `The ${launches} of that period changed the company's ${model.kpi} by ${scaled(100, total, ends, "%")}${amount}.`);
  const parts = sure.logs.map((own) => (log ? (own * total) / log : 0));
  const addParts = (title, rows) => {
    const table = addTo(addTo(output, "div", "", "table"), "table");
    const header = addTo(addTo(table, "thead"), "tr");
    const body = addTo(table, "tbody");
    [title, "Part of the total", ...(model.amount ? ["A year"] : [])].forEach((text, index) => addTo(header, "th", text, index ? "r" : "l"));
    for (const [name, part] of rows) {
      const row = addTo(body, "tr");
      const cells = [name, `${inDigits(100 * part, 2)}%`, ...(model.amount ? [inDigits(part * model.amount, 3)] : [])];
      cells.forEach((text, index) => addTo(row, "td", text, index ? "r" : "l"));
    }
  };
  const partOf = (share) => dot(parts, counted.map(share));
  const groups = [...new Set(counted.map((launch) => launch.group))].map((group) => [group, partOf((launch) => launch.group === group)]);
  if (model.covariate) addParts(model.covariate, groups.toSorted((a, b) => b[1] - a[1]));
  const routes = Object.keys(counted[0].routes).map((name) => [`Through ${name}`, partOf((launch) => launch.routes[name] / launch.effect.estimate || 0)]);
  if (routes.length) addParts("Route", [...routes, ["By other routes", total - sum(routes.map(([, part]) => part))]]);
}

for (const box of document.querySelectorAll(".calculator")) {
  const [model, inputs] = [JSON.parse(box.dataset.model), [...box.querySelectorAll("input")]];
  const output = box.querySelector("output");
  box.oninput = () => {
    output.replaceChildren();
    (box.id === "period" ? period : whatIf)(model, inputs, output);
  };
  for (const year of new Set((model.launches ?? []).flatMap(({ day }) => day?.slice(0, 4) ?? []).sort())) {
    addTo(box.querySelector(".fields"), "button", year).onclick = () => {
      [inputs[0].value, inputs[1].value] = [`${year}-01-01`, `${year}-12-31`];
      box.oninput();
    };
  }
  box.hidden = false;
}
