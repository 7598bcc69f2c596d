// Builds and updates elements. Users' text reaches the page only as text nodes, through legible.

const byId = (id) => document.getElementById(id);
const STEERING = /[\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;
const LABEL = 22; // letters

// Colour codes are dropped, and other control characters are spelled out.
function legible(text) {
  const spelled = (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(/\x1b\[[0-9;:?]*[A-Za-z]|\r(?=\n)/g, "").replace(STEERING, spelled);
}

// A plain object among the children holds attributes. Absent children and attributes are left out.
function element(tag, ...children) {
  const node = document.createElement(tag), isGiven = (value) => value !== null && value !== undefined && value !== false;
  for (const child of children.flat().filter(isGiven)) {
    if (child instanceof Node) node.append(child);
    else if (typeof child !== "object") node.append(legible(String(child)));
    else for (const [name, value] of Object.entries(child)) if (isGiven(value)) node.setAttribute(name, value);
  }
  return node;
}

// Whether someone is selecting text there, or moving through it by keyboard.
function isInUse(node) {
  const selection = getSelection();
  return (!selection.isCollapsed && selection.containsNode(node, true)) || Boolean(node.querySelector(":focus-visible"));
}

// Give an element these children. Only what differs is touched, and nothing while it is in use.
function fill(id, ...children) {
  const node = byId(id), wanted = element("div", ...children), isHeld = isInUse(node);
  node.classList.toggle("held", isHeld && node.innerHTML !== wanted.innerHTML);
  if (!isHeld) match(node, wanted);
}

function match(node, wanted) {
  const children = [...wanted.childNodes];
  while (node.childNodes.length > children.length) node.lastChild.remove();
  children.forEach((child, place) => {
    const old = node.childNodes[place];
    if (!old) return node.append(child);
    if (old.isEqualNode(child)) return;
    if (old.nodeName !== child.nodeName || child.nodeType === Node.TEXT_NODE) return old.replaceWith(child);
    for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of child.attributes) old.setAttribute(name, value);
    match(old, child);
  });
}

// From each name to a short label. Names that would look the same keep the part where they differ.
function labels(names) {
  const ends = (letters) => (letters.length > LABEL ? [...letters.slice(0, 10), "…", ...letters.slice(-10)] : letters).join("");
  const short = (name) => ends([...name]), found = new Map();
  for (const name of names) {
    const letters = [...name], twins = names.filter((other) => other !== name && short(other) === short(name));
    const partings = twins.map((twin) => [...twin]).map((twin) => letters.findIndex((letter, at) => letter !== twin[at]));
    const at = Math.max(Math.min(...partings) - 3, 0), part = (from, to) => letters.slice(from, to).join("");
    found.set(name, twins.length ? `${part(0, 5)}…${part(at, at + 10)}…${part(-5)}` : short(name));
  }
  const shown = [...found.values()], isOwn = (label) => shown.indexOf(label) === shown.lastIndexOf(label);
  return new Map([...found].map(([name, label]) => [name, isOwn(label) ? label : name]));
}

function number(value) {
  if (value !== 0 && (value >= 1e13 || value < 1e-4)) return value.toExponential(3);
  const digits = value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return value.toLocaleString("en-US", digits);
}

function offer(select, names) {
  const chosen = select.value, shown = [...select.options].map((option) => option.value);
  if (JSON.stringify(shown) === JSON.stringify(names)) return;
  select.replaceChildren(...names.map((name) => new Option(legible(name), name, false, name === chosen)));
}

// The first row is the header. `align` has "<" for each column that is set left.
function tableRows([header, ...rows], align = "<") {
  const side = (column) => ({ class: align[column] === "<" ? "left" : null });
  return [
    element("tr", header.map((cell, column) => element("th", side(column), cell))),
    ...rows.map((row) => element("tr", row.map((cell, column) => element("td", side(column), { "data-name": header[column] }, cell)))),
  ];
}

function figureTiles(pairs) {
  return pairs.map(([name, value]) => element("div", element("dt", name), element("dd", value)));
}

function commandLines(commands) {
  return commands.map((command) => element("code", { class: "command" }, command));
}

// Where the page has other views, the dashboard sets this. It gives the address of one.
let addressOf = null;

function link(text, view) {
  return addressOf ? element("a", { href: addressOf(view) }, text) : text;
}
