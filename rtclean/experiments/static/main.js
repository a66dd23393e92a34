// Keeps in touch with the service, and lets nothing be shown between a halt and the next click.
import { player, refresh } from "./player.js";
import * as sounds from "./sounds.js";
import { add, draw } from "./stimuli.js";

const EVERY_MS = 100, STEERING_MS = 40, OFFLINE_MS = 4000;
const $ = (id) => document.getElementById(id);
const page = Math.random().toString(36).slice(2);
let clicks = 0; // on Start, so far
let click = 0; // the click that lets this page show trials; 0 during a pause
let haltReason = "closed";
let state = {}; // the service's latest answer
let echo = null; // when that answer left the service, and when it came
let lastAnswer = performance.now();
let wake = () => {}; // sends the next message at once

// The fields are those of Message in page.py.
function message() {
  const { trial, live } = player;
  const fields = { page, click, halt: haltReason, dim: $("dim").checked, echo, refresh: trial?.rate ?? refresh() };
  if (trial) {
    const first = live.serial === trial.serial ? live.received : 0;
    Object.assign(fields, { showing: trial.serial, first, onsets: trial.onsets.slice(first), dropped: trial.dropped });
  }
  return { ...fields, wall: Date.now() / 1000, sent: performance.now() / 1000 };
}

function post(body, more) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, referrerPolicy: "same-origin" };
  return fetch("/experiment/exchange", { ...request, body: JSON.stringify(body), ...more });
}

function halt(reason) {
  if (!click) return;
  click = 0;
  haltReason = reason;
  const last = message();
  player.stop();
  showLobby();
  post(last, { keepalive: true }).catch(() => {});
}

function headline(offline) {
  if (state.complete) return { title: "Thank you", message: "That was all." };
  if (state.ended) return { title: "The session has ended", message: state.ended };
  const title = state.paused || clicks ? "Paused" : (state.title ?? "Please wait");
  if (offline || !(state.paused || state.minutes)) return { title, message: "" };
  return { title, message: state.paused || `About ${state.minutes} min` };
}

function showLobby(offline = false) {
  const { title, ended, paused, obstacle, electrodes = {}, collisions = [] } = state;
  const faulty = Object.entries(electrodes).filter(([, found]) => found.verdict !== "ok");
  const start = faulty.length ? "Start anyway" : "Start";
  const words = {
    ...headline(offline),
    obstacle: offline ? "rtclean does not answer." : (obstacle ?? ""),
    start: paused ? "Continue" : start,
  };
  for (const [id, text] of Object.entries(words)) if ($(id).textContent !== text) $(id).textContent = text;
  $("stage").hidden = true;
  $("lobby").hidden = false;
  $("before").hidden = Boolean(ended) || !title;
  $("warning").hidden = !state.flashes;
  $("start").disabled = offline || Boolean(obstacle) || Boolean(state.running);
  $("notes").replaceChildren();
  const good = Object.keys(electrodes).length - faulty.length;
  if (good && !paused) add($("notes"), "", `${good} electrodes are ok.`, "li");
  for (const [name, found] of faulty) add($("notes"), "bad", `${name}: ${found.verdict}. ${found.advice}`, "li");
  for (const line of collisions) add($("notes"), "bad", `On this screen, ${line}`, "li");
}

// Acts on the answer to the message `sent`, which may be older than the latest click.
function obey(sent) {
  if (click && sent.click === click && !state.running) {
    click = 0; // paused by the service, or refused
    player.stop();
  }
  if (!click) return showLobby();
  if (sent.click !== click) return;
  player.live = state;
  if (state.busy) {
    player.stop();
    draw({ text: state.busy });
  } else if (state.steps && state.serial !== player.trial?.serial) {
    player.play(state, state.contrast / (sent.dim ? 2 : 1));
  }
}

$("start").addEventListener("click", async () => {
  document.documentElement.requestFullscreen?.().catch(() => {});
  navigator.wakeLock?.request().catch(() => {});
  $("start").blur();
  try {
    await sounds.prepare(state.sounds, state.files);
  } catch {
    return add($("lobby"), "bad", "This browser cannot play one of the protocol's sound files.", "p");
  }
  click = ++clicks;
  $("lobby").hidden = true;
  $("stage").hidden = false;
  wake();
});
// In full screen a browser keeps Esc for itself, and only leaves full screen.
addEventListener("keydown", (event) => {
  if (event.key === "Escape") halt("escape");
});
document.addEventListener("fullscreenchange", () => {
  if (!document.fullscreenElement) halt("escape");
});
addEventListener("beforeunload", () => halt("closed"));
document.addEventListener("visibilitychange", () => {
  if (document.hidden || document.visibilityState === "hidden") halt("hidden");
});
setInterval(() => {
  if (performance.now() - lastAnswer > OFFLINE_MS) halt("offline");
}, 250);
Object.assign(player, { onStep: () => wake(), onTrouble: halt });

while (!state.ended) {
  const woken = new Promise((resolve) => (wake = resolve));
  const sent = message();
  try {
    const answer = await post(sent, { signal: AbortSignal.timeout(OFFLINE_MS) });
    const came = performance.now();
    state = await answer.json();
    echo = [state.time, came / 1000];
    lastAnswer = came;
    obey(sent);
  } catch (error) {
    if (!["TypeError", "TimeoutError", "AbortError", "SyntaxError"].includes(error.name)) throw error;
    if (!click) showLobby(true);
  }
  const wait = player.trial?.view?.rolling ? STEERING_MS : EVERY_MS;
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, wait))]);
}
if (document.fullscreenElement) document.exitFullscreen();
