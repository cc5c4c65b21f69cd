// Making and updating elements. A string only ever becomes a text node or an attribute's value.

/** `html("p.quiet", { title }, "text")`. Attributes are optional; `--name` sets a CSS variable. */
export const html = maker("http://www.w3.org/1999/xhtml");
export const svg = maker("http://www.w3.org/2000/svg");

const isGiven = (value) => value !== undefined && value !== null && value !== false;
const flatten = (content) => [content].flat(Infinity).filter(isGiven);

function maker(namespace) {
  return (selector, ...content) => {
    const [tag, ...classes] = selector.split(".");
    const element = document.createElementNS(namespace, tag);
    const attributes = content[0]?.constructor === Object ? content.shift() : {};
    for (const [name, value] of Object.entries(attributes)) {
      if (!isGiven(value)) continue;
      if (name.startsWith("--")) element.style.setProperty(name, value);
      else element.setAttribute(name, value);
    }
    element.classList.add(...classes);
    element.append(...flatten(content));
    return element;
  };
}

/** Each column is `{ title, cell(row), numeric, hint }`; `attributes(row)` are those of a row. */
export function table(columns, rows, attributes = () => ({})) {
  const align = (column) => column.numeric && "number";
  const heading = (column) =>
    html("th", { scope: "col", class: align(column), title: column.hint }, column.title);
  const cells = (row) =>
    columns.map((column) => html("td", { class: align(column) }, column.cell(row)));
  return html(
    "table",
    html("thead", html("tr", columns.map(heading))),
    html("tbody", rows.map((row) => html("tr", attributes(row), cells(row)))),
  );
}

/** Changes only what differs, so that focus, selection and scrolling outlast each refresh. */
export function show(parent, content) {
  const wanted = flatten(content).map((node) => (node instanceof Node ? node : new Text(node)));
  wanted.forEach((node, index) => {
    const present = parent.childNodes[index];
    if (!present) parent.append(node);
    else if (present.nodeName !== node.nodeName) present.replaceWith(node);
    else if (node instanceof Element) update(present, node);
    else if (present.data !== node.data) present.data = node.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(present, wanted) {
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (present.getAttribute(name) === value) continue;
    // The Content-Security-Policy forbids setting this one as an attribute.
    if (name === "style") present.style.cssText = value;
    else present.setAttribute(name, value);
  }
  show(present, [...wanted.childNodes]);
}
