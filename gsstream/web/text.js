// Elements and numbers as text. Nothing from a block is ever parsed as markup.

export const SYMBOLS = new Map([
  ["alpha", "α"], ["gamma_g", "γg"], ["gamma_s", "γs"], ["rho", "ρ"],
]);
const PREFIXES = ["n", "µ", "m", "", "k", "M", "G"];

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Only what has changed is replaced, so that the user can select and copy the rest.
export function show(parent, ...children) {
  const wanted = element("div", {}, ...children).childNodes;
  [...wanted].forEach((child, place) => {
    const present = parent.childNodes[place];
    if (!present) parent.append(child);
    else if (child.tagName === "TR" && present.tagName === "TR") show(present, ...child.childNodes);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

export function number(value, digits = 3) {
  if (typeof value !== "number") return "–";
  if (value === 0) return "0";
  const size = Math.abs(value);
  if (size < 1e-3 || size >= 1e7) return value.toExponential(digits - 1);
  return size >= 10 ** digits ? count(Math.round(value)) : value.toPrecision(digits);
}

export function count(value) {
  return typeof value === "number" ? value.toLocaleString("en-US") : "–";
}

export function prefixed(value, unit) {
  if (typeof value !== "number") return "–";
  if (value === 0) return `0 ${unit}`;
  const rounded = Number(value.toPrecision(4));
  const power = Math.min(Math.max(Math.floor(Math.log10(rounded) / 3), -3), 3);
  return `${Number((rounded / 1000 ** power).toPrecision(4))} ${PREFIXES[power + 3]}${unit}`;
}

export function duration(seconds) {
  const [size, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / size)} ${unit}`;
}

export const utc = (time) => `${new Date(time * 1000).toISOString().slice(0, 19).replace("T", " ")} UTC`;
export const percent = (share) => `${number(100 * share, share < 0.1 ? 2 : 3)} %`;
export const fixed = (value, unit, decimals = 1) => (value == null ? "–" : `${value.toFixed(decimals)} ${unit}`);

export function burstRateUnit(sampleRate) {
  return sampleRate ? [sampleRate, "a second"] : [1e6, "in 1e6 samples"];
}

// What to add to a level in dBFS, and the units of the result. A label of Bokeh's may not hold TeX.
export function units(calibrated) {
  const { level = 0, unit = "dBFS", density_unit: density = "dBFS/Hz" } = calibrated ?? {};
  const plain = (text) => text.replace(/[$\\]/g, "");
  return { offset: level, unit: plain(unit), density: plain(density) };
}
