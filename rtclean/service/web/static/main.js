// Asks the service for news, one request at a time, so a slow browser simply asks less often.

import { Channels } from "./channels.js";
import { History } from "./history.js";
import { Spectrum } from "./spectrum.js";
import { showStanding } from "./standing.js";
import { $, showFigures, showState } from "./status.js";
import { Traces } from "./traces.js";

const SIGNAL_MS = 200; // while the browser draws, the service may have to wait for a core
const STATUS_MS = 500;
const TIMEOUT_MS = 4000;

const spectrum = new Spectrum($("spectrum"));
let status, history, channels, traces;
let frozen = null; // a copy of the history, while the picture is frozen
let running = false;
let statusDue = 0;

async function ask(path, form) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response[form]();
}

function layOutTraces() {
  traces?.plot.destroy();
  traces = new Traces($("traces"), status.ch_names, channels.shown);
  drawTraces();
  spectrum.draw(frozen ?? history, channels.shown);
}

function drawTraces() {
  traces?.draw(frozen ?? history, status.recent_markers, channels.faults, Number($("scale").value));
}

function freeze(on) {
  frozen = on && history ? Object.assign(new History(history.width), history) : null;
  $("freeze").setAttribute("aria-pressed", Boolean(frozen));
}

// Returns whether the service has started cleaning.
async function pollStatus() {
  const news = await ask("page/status", "json");
  showState(news);
  if (news.run) showFigures(news);
  showStanding(news);
  if (!news.run) return false;
  const restarted = news.run !== status?.run;
  status = news;
  if (restarted) {
    history = new History(status.ch_names.length);
    channels = new Channels(status.ch_names, status.places, layOutTraces);
    freeze(false);
    layOutTraces();
  }
  channels.update(status);
  if (!frozen && !document.hidden) spectrum.draw(history, channels.shown);
  return true;
}

async function pollSignal() {
  const first = !history.length;
  const fresh = history.add(await ask(`page/signal?since=${history.since}`, "arrayBuffer"));
  if (fresh && !frozen) drawTraces();
  if (fresh && first) spectrum.draw(history, channels.shown);
}

$("freeze").addEventListener("click", () => {
  freeze(!frozen);
  drawTraces();
});
$("scale").addEventListener("change", drawTraces);

while (true) {
  const began = performance.now();
  try {
    if (began >= statusDue) {
      statusDue = began + STATUS_MS;
      running = await pollStatus(); // a hidden tab still shows trouble in its title
    }
    if (running && !document.hidden) await pollSignal();
  } catch (error) {
    console.warn(error);
    running = false;
    showState({ state: "unreachable" });
    showStanding({});
  }
  const spent = performance.now() - began;
  // A slow browser rests for as long as it worked, up to a second.
  const pause = Math.max(SIGNAL_MS - spent, Math.min(spent, 1000));
  await new Promise((resolve) => setTimeout(resolve, pause));
}
