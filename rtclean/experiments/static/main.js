// Keeps in touch with the service, and lets nothing be shown between a halt and the next click.
import { measureScreen, measureTick } from "./checks.js";
import { player } from "./player.js";
import * as sounds from "./sounds.js";
import { add, draw, write } from "./stimuli.js";

const EVERY_MS = 100, STEERING_MS = 40, OFFLINE_MS = 4000;
const $ = (id) => document.getElementById(id);
const page = Math.random().toString(36).slice(2);
const tick = measureTick();
const setup = await (await fetch("/experiment/setup")).json();
let clicks = 0; // on Start, so far
let click = 0; // the click that lets this page show trials; 0 during a pause
let haltReason = "closed";
let dim = null; // the person's choice of contrast, until the service has it
let awake = "wakeLock" in navigator; // it is missing over plain HTTP, except on this computer
let unplayable = null; // sound files; null while they load
let soundBlocked = false;
let state = {}; // the service's latest answer
let echo = null; // when that answer left the service, and when it came
let shownNotes = "";
let lastAnswer = performance.now();
let wake = () => {}; // sends the next message at once

function soundState() {
  if (soundBlocked) return "blocked";
  if (!unplayable) return "loading";
  return $("heard").checked ? "heard" : "untested";
}

// The fields are those of Message in page.py.
function message() {
  const { trial, live } = player;
  const checks = { ...measureScreen(), tick, awake, sound: soundState(), unplayable: unplayable ?? [] };
  const fields = { page, click, halt: haltReason, dim, echo, ...checks };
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

// Just after a halt, the latest answer is still about the trial.
function showLobby(offline = false) {
  const { title = setup.texts.paused, message = "", start = setup.texts.resume, obstacle = "", notes = [] } = state;
  const words = { title, message, start, obstacle: offline ? "rtclean does not answer." : obstacle };
  for (const [id, text] of Object.entries(words)) write($(id), text);
  $("stage").hidden = true;
  $("lobby").hidden = false;
  $("before").hidden = Boolean(state.ended);
  $("start").disabled = offline || Boolean(obstacle) || Boolean(state.running);
  $("dim").checked = dim ?? state.dim ?? $("dim").checked;
  if (shownNotes === JSON.stringify(notes)) return;
  shownNotes = JSON.stringify(notes);
  $("notes").replaceChildren();
  for (const [kind, text] of notes) add($("notes"), kind, text, "li");
}

// Acts on the answer to the message `sent`, which may be older than the latest click.
function obey(sent) {
  if (state.run !== setup.run) return location.reload(); // its warning and its sounds are another protocol's
  if (sent.dim === dim) dim = null;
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
    player.play(state);
  }
}

function loseSound() {
  soundBlocked = true;
  $("heard").checked = false;
  halt("sound");
}

// Call it first in a click's handler: Safari starts sound only before full screen has spent the click.
async function startSound() {
  if (await sounds.start(loseSound)) soundBlocked = false;
  else loseSound();
  return !soundBlocked;
}

document.documentElement.lang = setup.texts.language;
$("lobby").dir = "auto";
for (const element of document.querySelectorAll("[data-text]")) element.textContent = setup.texts[element.dataset.text];
$("warning").hidden = $("comfort").hidden = !setup.flashes;
$("sound").hidden = !setup.needsSound;
sounds.load(setup.sounds, setup.files).then((failed) => (unplayable = failed));

$("dim").addEventListener("change", () => (dim = $("dim").checked));
$("play").addEventListener("click", async () => {
  if (!(await startSound())) return;
  sounds.signal("beep");
  $("heard").disabled = false;
});
$("start").addEventListener("click", async () => {
  const sounding = !setup.needsSound || startSound();
  document.documentElement.requestFullscreen?.().catch(() => {});
  navigator.wakeLock?.request().then(() => (awake = true), () => (awake = false));
  $("start").blur();
  if (!(await sounding)) return;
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
