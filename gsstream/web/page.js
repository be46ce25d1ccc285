// Fetches the state in a loop. The next request waits for the last, so a slow browser asks less.

import { exceedanceChart, historyCharts, waveformChart } from "./charts.js";
import { showControls } from "./controls.js";
import { apdChart, spectrumChart, waterfallChart } from "./measured.js";
import { inputFault, showAlerts, showBlocks, showEstimate, showMeasurements } from "./tables.js";
import { byId, show, units } from "./text.js";

const PAUSE_MS = 300;
const RETRY_MS = 2000;
const PATIENCE_MS = 10_000;

const drawWaveform = waveformChart();
let estimateCharts = null;
let measuredCharts = null;
let drawnEstimate = null;
let drawnMeasurements = null;
let changesMade = 0;
let lastChange = Promise.resolve();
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

// The block that a menu names: the user's choice, or until there is one, the default.
function chosen(id, blocks, preferred) {
  const menu = byId(id);
  if (menu.length !== blocks.length || blocks.some(({ name }, place) => menu[place].value !== name)) {
    menu.replaceChildren(...blocks.map(({ name }) => new Option(name, name)));
    menu.onchange = () => (menu.dataset.choice = menu.value);
    menu.parentElement.hidden = blocks.length < 2;
  }
  const block = blocks.find(({ name }) => name === menu.dataset.choice) ?? preferred;
  if (block && menu.value !== block.name) menu.value = block.name;
  return block;
}

function drawEstimator(block, view) {
  const key = JSON.stringify([block.name, byId("span").value, view.estimate?.time, !view.exceedance]);
  if (key === drawnEstimate) return;
  for (const part of document.querySelectorAll(".estimated")) part.hidden = false;
  estimateCharts ??= { exceedance: exceedanceChart(), history: historyCharts() };
  estimateCharts.exceedance(view.exceedance, view.half_life);
  estimateCharts.history(view.history, view.estimate?.rate ?? block.status.rate, units(block.calibrated));
  showEstimate(view, block.status);
  drawnEstimate = key;
}

const viewOf = ({ name }, span) => request(`view?${new URLSearchParams({ block: name, span })}`);

// Another monitor, such as that of a mirror, is drawn beside the chosen one.
async function drawMeasurements(block, view, others) {
  if (!view.channels.length) return;
  for (const part of document.querySelectorAll(".measured-only")) part.hidden = false;
  measuredCharts ??= { spectrum: spectrumChart(), apd: apdChart(), waterfall: waterfallChart() };
  measuredCharts.waterfall(view.waterfall, block.status.rate, units(block.calibrated));
  const channels = view.channels.map((_, place) => ({ name: String(place) }));
  const channel = Number(chosen("channel-choice", channels, channels[0]).name);
  const other = chosen("beside-choice", [...others, { name: "" }], others[0]);
  const key = JSON.stringify([block.name, view.estimate?.time, channel, other?.name]);
  if (key === drawnMeasurements) return;
  const beside = other?.name ? (await viewOf(other, "minute")).channels[channel] : null;
  measuredCharts.spectrum(view.channels[channel], beside, units(block.calibrated));
  measuredCharts.apd(view.channels[channel], beside, units(block.calibrated));
  drawnMeasurements = key;
}

// Returns what is wrong with the input of a monitor, if anything is.
async function refresh() {
  const changesBefore = changesMade;
  const { blocks, presets } = await request("blocks");
  const names = JSON.stringify(blocks.map(({ name }) => name));
  if (names !== (layout ??= names)) location.reload(); // Another pipeline has the port now.
  showBlocks(blocks);
  showMeasurements(blocks);
  if (changesMade === changesBefore) showControls(blocks, presets, send);

  const estimators = blocks.filter(({ estimates }) => estimates);
  const estimator = chosen("estimator-choice", estimators, estimators[0]);
  const shown = chosen("waveform-choice", blocks, estimator ?? blocks.at(-1));
  const view = estimator && (await viewOf(estimator, byId("span").value));
  showAlerts(blocks, estimator?.alerts ? [] : view?.estimate?.warnings ?? []);
  if (estimator) {
    drawEstimator(estimator, view);
    await drawMeasurements(estimator, view, estimators.filter((block) => block !== estimator));
  }
  if (shown) {
    const { envelope } = shown === estimator ? view : await viewOf(shown, "minute");
    drawWaveform(envelope, shown.status.rate);
  }
  return blocks.map(inputFault).find(Boolean);
}

function showConnection(connected, fault) {
  byId("connection").className = fault ? "badge lost" : "badge live";
  show(byId("connection"), fault ? `${fault}: showing the last state` : "live");
  document.body.classList.toggle("stale", !connected);
}

async function follow() {
  let pause = PAUSE_MS;
  try {
    showConnection(true, await refresh());
  } catch (error) {
    console.warn(error);
    showConnection(false, "no connection");
    pause = RETRY_MS;
  }
  // No frame comes to a hidden tab, which therefore stops asking.
  setTimeout(() => requestAnimationFrame(follow), pause);
}

history.replaceState(null, "", location.pathname); // The address may hold the token.
follow();
