// Fetches the state in a loop. The next request waits for the last, so a slow browser asks less.

import { exceedanceChart, historyCharts, waveformChart } from "./charts.js";
import { showControls } from "./controls.js";
import { showBlocks, showEstimate } from "./tables.js";
import { byId, show } from "./text.js";

const PAUSE_MS = 300;
const RETRY_MS = 2000;
const PATIENCE_MS = 10_000;

const drawWaveform = waveformChart();
let estimateCharts = null;
let drawnEstimate = null;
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
  if (menu.length !== blocks.length) {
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
  estimateCharts.exceedance(view.exceedance, block.params.half_life);
  estimateCharts.history(view.history, view.estimate?.rate);
  showEstimate(view, block.status);
  drawnEstimate = key;
}

async function refresh() {
  const changesBefore = changesMade;
  const { blocks, presets } = await request("blocks");
  const names = JSON.stringify(blocks.map(({ name }) => name));
  if (names !== (layout ??= names)) location.reload(); // Another pipeline has the port now.
  showBlocks(blocks);
  if (changesMade === changesBefore) showControls(blocks, presets, send);

  const estimators = blocks.filter(({ estimates }) => estimates);
  const estimator = chosen("estimator-choice", estimators, estimators[0]);
  const shown = chosen("waveform-choice", blocks, estimator ?? blocks.at(-1));
  const viewOf = ({ name }, span) => request(`view?${new URLSearchParams({ block: name, span })}`);
  const view = estimator && (await viewOf(estimator, byId("span").value));
  if (estimator) drawEstimator(estimator, view);
  if (shown) {
    const { envelope } = shown === estimator ? view : await viewOf(shown, "minute");
    drawWaveform(envelope, shown.status.rate);
  }
}

function showConnection(live) {
  byId("connection").className = live ? "badge live" : "badge lost";
  show(byId("connection"), live ? "live" : "no connection: showing the last state");
  document.body.classList.toggle("stale", !live);
}

async function follow() {
  let pause = PAUSE_MS;
  try {
    await refresh();
    showConnection(true);
  } catch (error) {
    console.warn(error);
    showConnection(false);
    pause = RETRY_MS;
  }
  // No frame comes to a hidden tab, which therefore stops asking.
  setTimeout(() => requestAnimationFrame(follow), pause);
}

history.replaceState(null, "", location.pathname); // The address may hold the token.
follow();
