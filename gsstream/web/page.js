// Fetches the state in a loop. The next request waits for the last, so a slow browser asks less.

import { GS_SERIES, MEASURED_SERIES, exceedanceChart, historyCharts, waveformChart } from "./charts.js";
import { showControls } from "./controls.js";
import { apdChart, spectrumChart, waterfallChart } from "./measured.js";
import { showDisconnected, showHealth, showOverview } from "./overview.js";
import { showAlarms, showAlerts, showBlocks, showEstimate, showMeasurements, showNotes } from "./tables.js";
import { byId, show, units } from "./text.js";

const PAUSE_MS = 300;
const RETRY_MS = 2000;
const PATIENCE_MS = 10_000;
const SILENT_MS = 4000; // A request that hangs must not leave the page saying "live".

// What the menus say is kept in the address, for a reload or a bookmark.
const choices = new URLSearchParams(location.hash.slice(1));
const drawWaveform = waveformChart();
let drawHistory = null;
let gsCharts = null;
let measuredCharts = null;
let drawnEstimate = null;
let drawnMeasurements = null;
let wasGs = null;
let changesMade = 0;
let lastChange = Promise.resolve();
let lastAnswer = Date.now();
let layout = null;

async function request(url, options = {}) {
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  if (response.status === 401) location.reload();
  return response.json();
}

// One at a time, so that quick changes reach the block in the order they were made.
const send = (change) => (lastChange = lastChange.then(() => post(change)));

async function post(change) {
  try {
    const headers = { "Content-Type": "application/json" };
    return await request("set", { method: "POST", headers, body: JSON.stringify(change) });
  } catch {
    return { ok: false, error: "no answer from gsstream" };
  } finally {
    changesMade++;
  }
}

function remember({ target: menu }) {
  choices.set(menu.id.replace("-choice", ""), menu.value);
  history.replaceState(null, "", `#${choices}`);
}

// The block that a menu names: the user's choice, or until there is one, the default.
function chosen(name, blocks, preferred) {
  const menu = byId(`${name}-choice`);
  if (menu.length !== blocks.length || blocks.some(({ name }, place) => menu[place].value !== name)) {
    menu.replaceChildren(...blocks.map(({ name }) => new Option(name, name)));
    menu.onchange = remember;
    menu.parentElement.hidden = blocks.length < 2;
  }
  const block = blocks.find((block) => block.name === choices.get(name)) ?? preferred;
  if (block && menu.value !== block.name) menu.value = block.name;
  return block;
}

// Each panel says which channel it shows, since only some of them follow the menu.
function chosenChannel(count) {
  const channels = Array.from({ length: count }, (_, place) => ({ name: String(place) }));
  const channel = Number(chosen("channel", channels, channels[0])?.name ?? 0);
  for (const label of document.querySelectorAll(".channel")) {
    show(label, ...(count > 1 ? [`channel ${label.matches(".chosen") ? channel : 0}`] : []));
  }
  return channel;
}

function drawEstimator(block, view) {
  const { estimate, reading } = view;
  const gs = byId("gs");
  gs.hidden = !estimate || estimate.method === "none";
  // It folds or opens when the verdict changes, and is the user's in between.
  if (reading && reading.is_gs !== wasGs) gs.open = wasGs = reading.is_gs;
  const key = JSON.stringify([block.name, byId("span").value, estimate?.time, !view.exceedance, gs.open]);
  if (key === drawnEstimate) return;
  for (const part of document.querySelectorAll(".estimated")) part.hidden = false;
  const past = [view.history, estimate?.rate ?? block.status.rate, units(block.calibrated), reading?.words];
  (drawHistory ??= historyCharts("history", MEASURED_SERIES))(...past);
  if (gs.open && !gs.hidden) {
    gsCharts ??= { exceedance: exceedanceChart(), history: historyCharts("gs-history", GS_SERIES) };
    gsCharts.exceedance(view.exceedance, view.half_life);
    gsCharts.history(...past);
  }
  if (estimate) showEstimate(estimate, reading);
  showNotes(reading?.notes ?? []);
  showAlarms(view.history.alarms, block.status.alarms);
  drawnEstimate = key;
}

const viewOf = ({ name }, span) => request(`view?${new URLSearchParams({ block: name, span })}`);

// Another monitor, such as that of a mirror, is drawn beside the chosen one.
async function drawMeasurements(block, view, channel, others) {
  if (!view.channels[channel]) return;
  for (const part of document.querySelectorAll(".measured-only")) part.hidden = false;
  measuredCharts ??= { spectrum: spectrumChart(), apd: apdChart(), waterfall: waterfallChart() };
  measuredCharts.waterfall(view.waterfall, block.status.rate, units(block.calibrated));
  const other = chosen("beside", [...others, { name: "" }], others[0]);
  const key = JSON.stringify([block.name, view.estimate?.time, channel, other?.name]);
  if (key === drawnMeasurements) return;
  const beside = other?.name ? (await viewOf(other, "minute")).channels[channel] : null;
  measuredCharts.spectrum(view.channels[channel], beside, units(block.calibrated));
  measuredCharts.apd(view.channels[channel], beside, units(block.calibrated));
  drawnMeasurements = key;
}

async function refresh() {
  const changesBefore = changesMade;
  const { blocks, now, preset_groups: presets } = await request("blocks");
  const names = JSON.stringify(blocks.map(({ name }) => name));
  if (names !== (layout ??= names)) location.reload(); // Another pipeline has the port now.
  showBlocks(blocks);
  showMeasurements(blocks);
  if (changesMade === changesBefore) showControls(blocks, presets, send);

  const estimators = blocks.filter(({ estimates }) => estimates);
  const estimator = chosen("estimator", estimators, estimators[0]);
  const shown = chosen("waveform", blocks, estimator ?? blocks.at(-1));
  const channel = chosenChannel(estimator?.channels.length ?? 0);
  const view = estimator && (await viewOf(estimator, byId("span").value));
  const uncoded = estimator?.alerts ? [] : view?.estimate?.warnings ?? [];
  showAlerts(blocks, uncoded);
  showOverview({ blocks, estimator, view, channel, now });
  showHealth(blocks, estimator ?? shown, uncoded);
  lastAnswer = Date.now();
  if (estimator) {
    drawEstimator(estimator, view);
    await drawMeasurements(estimator, view, channel, estimators.filter((block) => block !== estimator));
  }
  if (shown) {
    const { envelope } = shown === estimator ? view : await viewOf(shown, "minute");
    drawWaveform(envelope, shown.status.rate);
  }
}

const disconnect = () => showDisconnected((Date.now() - lastAnswer) / 1000);

async function follow() {
  let pause = PAUSE_MS;
  try {
    await refresh();
  } catch (error) {
    console.warn(error);
    disconnect();
    pause = RETRY_MS;
  }
  // No frame comes to a hidden tab, which therefore stops asking.
  setTimeout(() => requestAnimationFrame(follow), pause);
}

history.replaceState(null, "", location.pathname + location.hash); // The query may hold the token.
if ([...byId("span").options].some(({ value }) => value === choices.get("span"))) {
  byId("span").value = choices.get("span");
}
byId("span").onchange = remember;
setInterval(() => Date.now() > lastAnswer + SILENT_MS && disconnect(), 500);
follow();
