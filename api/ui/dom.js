// Building elements, and bringing the page up to date. A string is only ever made into a text node.

const SVG = new Set(["svg", "g", "circle", "line", "path", "rect", "text", "title"]);
const HANDLERS = ["onclick", "onchange", "oninput", "onkeydown", "onsubmit"];

export function h(tag, attributes, ...children) {
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

// Gives `parent` these children, keeping what it can of the old ones: focus, selection and typing
// survive. An element with a `data-key` is never reused for another key, so a click cannot land on
// a row that has just changed hands.
export function draw(parent, ...children) {
  adopt(parent, h("div", {}, children));
}

function adopt(parent, model) {
  const wanted = [...model.childNodes];
  const spare = [...parent.childNodes];
  const pairs = wanted.map((node) => {
    const at = spare.findIndex((old) => old.nodeName === node.nodeName && key(old) === key(node));
    return [node, at < 0 ? null : spare.splice(at, 1)[0]];
  });
  spare.forEach((old) => old.remove());
  pairs.forEach(([node, old], at) => {
    const here = parent.childNodes[at] ?? null;
    if (!old || old !== here) parent.insertBefore(old ?? node, here);
    if (old) update(old, node);
  });
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  // Whether details are open is for the person to say.
  if (old.nodeName === "DETAILS") node.open = old.open;
  // A box that is bound to a draft shows that draft, even after it has been typed in.
  if ("draft" in node.dataset && old.value !== node.value) old.value = node.value;
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = node[name];
  adopt(old, node);
}

function key(node) {
  return node.dataset?.key;
}
