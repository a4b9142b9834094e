// Elements and figures as text. Names from a scenario only ever become text nodes.

const SVG = "http://www.w3.org/2000/svg";
const COLOURS = 12;

export const byId = (id) => document.getElementById(id);

// A right-to-left name would otherwise take in the arrow and the figures after it, and turn them round.
const RIGHT_TO_LEFT = "\\u0590-\\u08ff\\ufb1d-\\ufdff\\ufe70-\\ufefc\\u{10800}-\\u{10fff}\\u{1e800}-\\u{1efff}";
const SUCH_A_NAME = new RegExp(`[${RIGHT_TO_LEFT}](?:[-. ]*[${RIGHT_TO_LEFT}]|[-.]?\\w)*`, "gu");
const isolated = (child) => (typeof child === "string" ? child.replace(SUCH_A_NAME, "\u2068$&\u2069") : child);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, name === "title" ? isolated(value) : value);
  }
  element.append(...children.filter((child) => child || child === 0).map(isolated));
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(SVG, tag), attributes, children);

// Replacing equal content would end a selection or a tooltip, and wake a screen reader.
export function update(parent, ...children) {
  const fresh = parent.cloneNode(false);
  fresh.append(...children.filter(Boolean).map(isolated));
  if (!fresh.isEqualNode(parent)) parent.replaceChildren(...fresh.childNodes);
}

export const naturally = new Intl.Collator("en", { numeric: true }).compare;
export const flowColour = (flow) => `var(--flow-${flow % COLOURS})`;
export const count = (value) => value.toLocaleString("en");
export const greatest = (values, least = 0) => values.reduce((a, b) => Math.max(a, b), least);

export function number(value) {
  if (value === null) return "–";
  if (value >= 1e7) return value.toExponential(2);
  return value >= 1000 ? count(Math.round(value)) : value.toPrecision(3);
}

export function seconds(value) {
  if (value === null) return "–";
  const [scale, unit] =
    value === 0 ? [1, "s"]
    : value < 0.9995e-3 ? [1e6, "µs"]
    : value < 0.9995 ? [1e3, "ms"]
    : value < 120 ? [1, "s"]
    : value < 7200 ? [1 / 60, "min"]
    : [1 / 3600, "h"];
  return `${Number((value * scale).toPrecision(3))} ${unit}`;
}

export function timeOfDay(state, slot) {
  if (state.slot_zero_unix_seconds === null) return "";
  return new Date(1000 * (state.slot_zero_unix_seconds + slot * state.slot_seconds)).toLocaleTimeString("en-GB");
}

export function roundUp(value, steps = [1, 2, 5, 10]) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * (steps.find((step) => step * decade >= value) ?? 10);
}

// Names such as radio addresses differ only at the end, so a long shared start is left out.
export function shortNames(names, longest) {
  let shared = 0;
  if (names.length > 1 && names.some((name) => name.length > longest)) {
    while (names.every((name) => name.length > shared + 1 && name[shared] === names[0][shared])) shared++;
  }
  return names.map((name) => {
    const letters = [...(shared > 3 ? `…${name.slice(shared)}` : name)];
    if (letters.length <= longest) return letters.join("");
    const head = shared > 3 ? 0 : Math.floor(longest / 2);
    return `${letters.slice(0, head).join("")}…${letters.slice(head + 1 - longest).join("")}`;
  });
}
