// A card for each block that has live parameters. The block is the judge of every value.

import { SYMBOLS, byId, count, element, show } from "./text.js";

const LEVEL_STEPS_DB = [-10, -3, 3, 10];
const RATIOS = ["snr_db", "gsnr_db", "ebn0_db", "level_dbfs"];
const FIRST = ["enabled", "snr_db", "level_dbfs", "burst_gain_db"];
const SELDOM = ["gsnr_db", "ebn0_db", "bit_rate", "band", "gain_db", "signal_power", "clip"]; // folded until set
const UNSTATED = { level_dbfs: null, burst_gain_db: null }; // A source tells these only once they are set.
const decibels = { min: -20, max: 60, step: 0.5 };
const KNOWN = new Map(Object.entries({
  enabled: { label: "noise on" },
  snr_db: { label: "signal to background (dB)", slider: decibels },
  gsnr_db: { label: "GSNR (dB)", slider: decibels },
  ebn0_db: { label: "Eb/N0 (dB)", slider: decibels },
  level_dbfs: { label: "background (dBFS)", slider: { min: -100, max: 0, step: 0.5 } },
  burst_gain_db: { label: "burst gain (dB)", empty: "0", slider: { min: -30, max: 30, step: 0.5, unset: 0 } },
  gain_db: { label: "signal gain (dB)", empty: "0" },
  bit_rate: { label: "bits a second" },
  band: { label: "band (LOW:HIGH, Hz)", empty: "all" },
  signal_power: { label: "signal power", empty: "measured" },
  clip: { label: "clip at ±", empty: "none" },
  half_life: { label: "half-life (200k, 10s)", empty: "for ever", slider: { min: 4, max: 8, step: 0.05, log: true } },
  alpha: { label: "tail index", slider: { min: 0.3, max: 4, step: 0.05 } },
  gamma_g: { label: "background scale" },
  gamma_s: { label: "impulse scale" },
  rho: { label: "Gaussian weight", slider: { min: 0, max: 1, step: 0.01 } },
  correlation: { label: "R, correlation by lag" },
}));
const MULTIPLES = { k: 3, M: 6, G: 9, T: 12 };
const BUILT_IN = ["source", "injector", "estimator"];

const cards = new Map();
let fieldsMade = 0;

function toText(value) {
  if (typeof value === "number") return String(Number(value.toPrecision(6)));
  if (isNumberList(value)) return value.map(toText).join(", ");
  return typeof value === "string" ? value : value === null ? "" : JSON.stringify(value);
}

const isNumberList = (value) => Array.isArray(value) && value.every((v) => typeof v === "number");

const isTable = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const isModel = (value) => isTable(value) && typeof value.kind === "string";
const areModels = (value) => isTable(value) && Object.values(value).length && Object.values(value).every(isModel);

// The parameters of a model and of all within it, by dotted key. Each `kind` opens its model.
function flattened(table, prefix = "") {
  return Object.entries(table).flatMap(([name, value]) => {
    if (isModel(value)) return flattened({ kind: value.kind, ...value }, `${prefix}${name}.`);
    return areModels(value) ? flattened(value, `${prefix}${name}.`) : [[prefix + name, value]];
  });
}

function asNumber(text) {
  const value = Number(text.replace(/(?<=[\d.]) ?([kMGT])$/, (_, letter) => `e${MULTIPLES[letter]}`));
  return Number.isFinite(value) ? value : text;
}

// Other text, such as the time "250ms", is sent as it is, and the block says if it is wrong.
function fromText(typed, present, isText) {
  if (isText) return typed;
  const text = typed.trim().replaceAll("−", "-");
  if (!text) return null;
  if (isNumberList(present)) return text.split(/[\s,;:[\]]+/).filter(Boolean).map(asNumber);
  try {
    return JSON.parse(text, (_, value) => (value === Infinity || value === -Infinity ? text : value));
  } catch {
    return asNumber(text);
  }
}

function labelled(text, input, wide, ...more) {
  input.id = `field-${fieldsMade++}`;
  const label = element("label", { htmlFor: input.id }, text);
  return element("div", { className: wide ? "control wide" : "control" }, label, input, ...more);
}

const fold = (className, title, ...children) =>
  element("details", { className }, element("summary", {}, title), ...children);

class Card {
  constructor(name, send) {
    Object.assign(this, { name, send, shape: null, refreshers: [] });
    this.outcome = element("p", { className: "outcome", role: "status" });
    this.root = element("section", { className: "card" });
    this.root.dataset.block = name;
    byId("controls").append(this.root);
  }

  update({ params, status }, presets) {
    const builtIn = BUILT_IN.includes(status.type);
    this.params = builtIn ? Object.fromEntries(flattened(params)) : params;
    if (status.type === "source") this.params = { ...UNSTATED, ...this.params };
    const kindOf = ([name, value]) => [name, /(^|\.)kind$/.test(name) && value];
    const shape = JSON.stringify(Object.entries(this.params).map(kindOf));
    if (shape !== this.shape) {
      this.shape = shape;
      this.build(builtIn, presets);
    }
    this.refreshers.forEach((refresh) => refresh());
  }

  build(builtIn, presets) {
    this.refreshers = [];
    const hasModel = builtIn && "kind" in this.params;
    const names = Object.keys(this.params).filter((name) => !hasModel || name !== "kind");
    const [first, seldom] = [FIRST, SELDOM].map((list) => list.filter((name) => hasModel && names.includes(name)));
    const rest = names.filter((name) => !first.includes(name) && !seldom.includes(name));
    const field = (name) => {
      const own = builtIn ? name.split(".").at(-1) : name;
      return this.field(name, own, (builtIn && KNOWN.get(own)) || {});
    };
    const kind = element("span", { className: "note" }, hasModel ? `model: ${this.params.kind}` : "");
    const parameters = this.grouped(rest, field, hasModel);
    // Nobody tunes a twin by its parts, and those of a plain model are few.
    const isNested = hasModel && rest.some((name) => name.includes("."));
    this.root.replaceChildren(
      element("div", { className: "heading" }, element("h2", {}, this.name), kind),
      ...first.map(field),
      ...(hasModel ? [this.levelSteps(), this.presetChoice(presets)] : []),
      ...(seldom.length ? [this.foldedUntilSet(seldom, field)] : []),
      ...(isNested ? [fold("parts", "the model's parts", ...parameters)] : parameters),
      this.outcome,
    );
  }

  foldedUntilSet(names, field) {
    const fields = names.map(field);
    const folded = fold("more", "more settings", ...fields);
    this.refreshers.push(() => fields.forEach((control, place) => {
      const isHidden = !folded.open && folded.contains(control);
      const value = this.params[names[place]];
      if (isHidden && (RATIOS.includes(names[place]) ? value !== null : value)) folded.before(control);
    }));
    return folded;
  }

  // The fields of each model within the block's own stand in a group that folds away.
  grouped(names, field, hasModel) {
    const groups = new Map();
    return names.flatMap((name) => {
      const path = hasModel ? name.split(".").slice(0, -1).join(".") : "";
      if (path && name.endsWith(".kind")) {
        return groups.set(path, fold("part", `${path}: ${this.params[name]}`)).get(path);
      }
      if (!groups.has(path)) return field(name);
      groups.get(path).append(field(name));
      return [];
    });
  }

  async change(message, input) {
    const reply = await this.send({ block: this.name, ...message });
    this.root.querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
    if (!reply.ok) input.ariaInvalid = "true";
    this.outcome.classList.toggle("refused", !reply.ok);
    show(this.outcome, reply.ok ? `Set from sample ${count(reply.at)}.` : `Refused: ${reply.error}`);
    // The reason stands by the control that caused it.
    if (!reply.ok && input.isConnected) input.closest(".control").after(this.outcome);
    else this.root.append(this.outcome);
  }

  // While the user is changing an input, the block's value does not overwrite it.
  bind(input, read, write) {
    let [editing, cancelled] = [false, false];
    input.addEventListener("input", () => ([editing, cancelled] = [true, false]));
    input.addEventListener("blur", () => (editing = false));
    input.addEventListener("keydown", ({ key }) => {
      if (key !== "Escape") return;
      [editing, cancelled] = [false, true];
      write();
    });
    input.addEventListener("change", async () => {
      if (cancelled) return;
      await this.change({ params: read() }, input);
      editing = false;
    });
    this.refreshers.push(() => editing || write());
  }

  field(name, own, { label, empty = "not set", slider }) {
    const value = () => this.params[name];
    const title = label && SYMBOLS.has(own) ? `${SYMBOLS.get(own)}, ${label}` : label ?? own;
    if (typeof value() === "boolean") {
      const box = element("input", { type: "checkbox", name });
      this.bind(box, () => ({ [name]: box.checked }), () => (box.checked = value()));
      return labelled(title, box, false);
    }
    const box = element("input", { type: "text", name, title: name, placeholder: empty, autocomplete: "off" });
    const isText = () => !label && typeof value() === "string";
    this.bind(box, () => ({ [name]: fromText(box.value, value(), isText()) }), () => {
      if (box.value !== toText(value())) box.value = toText(value());
    });
    const wide = isText() || (typeof value() === "object" && value() !== null);
    return labelled(title, box, wide, ...(slider ? [this.slider(name, title, slider, box)] : []));
  }

  slider(name, title, { log, unset, ...range }, box) {
    const slider = element("input", { type: "range", ariaLabel: title, ...range });
    const chosen = () => (log ? Number((10 ** slider.valueAsNumber).toPrecision(2)) : slider.valueAsNumber);
    slider.addEventListener("input", () => {
      box.value = toText(chosen());
      box.dispatchEvent(new Event("input"));
    });
    for (const type of ["change", "blur"]) {
      slider.addEventListener(type, () => box.dispatchEvent(new Event(type)));
    }
    this.refreshers.push(() => {
      const value = this.params[name] ?? unset;
      slider.hidden = typeof value !== "number";
      if (box.value === toText(this.params[name])) slider.value = log ? Math.log10(value) : value;
    });
    return slider;
  }

  levelSteps() {
    const buttons = LEVEL_STEPS_DB.map((step) => {
      const button = element("button", {}, `${step < 0 ? "−" : "+"}${Math.abs(step)} dB`);
      button.addEventListener("click", () => this.change({ level_db: step }, button));
      return button;
    });
    const steps = element("div", { className: "steps" }, ...buttons);
    const row = element("div", { className: "control wide" }, element("span", {}, "noise level"), steps);
    // A ratio to the signal overrides the model's own level.
    this.refreshers.push(() => (row.hidden = RATIOS.some((name) => this.params[name] != null)));
    return row;
  }

  // An arrow key changes a menu, so only the button replaces the running model.
  presetChoice(presets) {
    const groups = Object.entries(presets).map(([label, names]) =>
      element("optgroup", { label }, ...names.map((name) => new Option(name, name))));
    const choice = element("select", { name: "model", ariaLabel: "preset" }, new Option("choose a preset…", ""), ...groups);
    const load = element("button", { disabled: true }, "Load");
    choice.addEventListener("change", () => (load.disabled = !choice.value));
    load.addEventListener("click", () => this.change({ params: { model: choice.value } }, choice));
    return element("div", { className: "control wide" }, element("div", { className: "preset" }, choice, load));
  }
}

export function showControls(blocks, presets, send) {
  const live = blocks.filter(({ params }) => Object.keys(params).length);
  for (const [place, block] of live.entries()) {
    if (!cards.has(block.name)) cards.set(block.name, new Card(block.name, send));
    cards.get(block.name).root.style.order = place;
    cards.get(block.name).update(block, presets);
  }
}
