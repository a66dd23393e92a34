// Asks the service for news, one request at a time, so a slow browser simply asks less often.

import { Channels } from "./channels.js";
import { showConsole } from "./console.js";
import { History } from "./history.js";
import { recall, remember } from "./memory.js";
import { Spectrum } from "./spectrum.js";
import { showStanding } from "./standing.js";
import { $, showEvents, showFigures, showReport, showState } from "./status.js";
import { Traces } from "./traces.js";

const SIGNAL_MS = 200; // while the browser draws, the service may have to wait for a core
const STATUS_MS = 500;
const TIMEOUT_MS = 4000;
const RETRY_MS = 1000;

const spectrum = new Spectrum($("spectrum"));
let status, history, channels, traces;
let frozen = null; // the history, the markers and the faults, while the picture is frozen
let running = false;
let statusDue = 0;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const live = () => ({ history, markers: status.recent_markers, faults: channels.faults });

async function ask(path, form) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response[form]();
}

function layOutTraces() {
  traces?.plot.destroy();
  traces = new Traces($("traces"), channels.labels, channels.shown);
  drawTraces();
  spectrum.draw(frozen?.history ?? history, channels.shown);
}

function drawTraces() {
  if (!traces) return;
  const picture = frozen ?? live();
  traces.draw(picture.history, picture.markers, picture.faults, Number($("scale").value));
}

// Returns whether there is a signal to draw.
function show(news) {
  if (status && news.run !== status.run) {
    location.reload(); // rtclean was started again, and nothing of its last run may stay
    return false;
  }
  if (status?.end) return false; // an answer that was overtaken by the end
  status = news;
  if (status.places) showFigures(status);
  showState(status);
  showConsole(status);
  showStanding(status);
  showEvents(status.events);
  if (status.end?.report) showReport(status.end.report);
  if (!status.places) return false;
  if (!channels) {
    history = new History(status.ch_names.length);
    channels = new Channels(status, layOutTraces);
    layOutTraces();
  }
  channels.update(status);
  if (!frozen && !document.hidden) spectrum.draw(history, channels.shown);
  return true;
}

// The server holds this request back until the run ends. Unlike a timer, it works in a hidden tab.
async function awaitEnd() {
  while (!status?.end) {
    try {
      const response = await fetch("page/end", { cache: "no-store" });
      if (response.status === 200) show(await response.json());
      else if (!response.ok) await sleep(RETRY_MS);
    } catch {
      await sleep(RETRY_MS);
    }
  }
}

async function showSilence(error) {
  const isBusy = error.name === "TimeoutError" && status?.state === "stopped"; // with its report
  await sleep(RETRY_MS); // news of the end may still be on its way
  if (status?.end || isBusy) return;
  console.warn(error);
  for (const showPart of [showState, showConsole, showStanding]) showPart({ state: "unreachable" });
}

async function pollSignal() {
  const first = !history.length;
  const fresh = history.add(await ask(`page/signal?since=${history.since}`, "arrayBuffer"));
  if (fresh && !frozen) drawTraces();
  if (fresh && first) spectrum.draw(history, channels.shown);
}

$("freeze").addEventListener("click", () => {
  if (!channels) return;
  frozen = frozen ? null : { ...live(), history: Object.assign(new History(history.width), history) };
  $("freeze").setAttribute("aria-pressed", Boolean(frozen));
  drawTraces();
});
$("scale").value = recall("scale") ?? "0";
$("scale").addEventListener("change", () => {
  remember("scale", $("scale").value);
  drawTraces();
});
awaitEnd();

while (true) {
  const began = performance.now();
  try {
    if (began >= statusDue) {
      statusDue = began + STATUS_MS;
      running = show(await ask("page/status", "json")); // a hidden tab still shows trouble in its title
    }
    if (running && !document.hidden) await pollSignal();
  } catch (error) {
    running = false;
    await showSilence(error);
  }
  const spent = performance.now() - began;
  // A slow browser rests for as long as it worked, up to a second.
  const pause = Math.max(SIGNAL_MS - spent, Math.min(spent, 1000));
  await sleep(pause);
}
