// Keeps in touch with the service, and lets nothing be shown between a halt and the next click.
import { player, refresh } from "./player.js";
import * as sounds from "./sounds.js";
import { add, draw } from "./stimuli.js";

const EVERY_MS = 100, STEERING_MS = 40, OFFLINE_MS = 4000;
const $ = (id) => document.getElementById(id);
const page = Math.random().toString(36).slice(2);
let clicks = 0, click = 0, why = "closed", echo = null, heard = performance.now(), state = {}, wake = () => {};

function message() {
  const { trial, live } = player, first = trial && live.serial === trial.serial ? live.heard : 0;
  const shown = trial && { showing: trial.serial, first, onsets: trial.onsets.slice(first), dropped: trial.dropped };
  const own = { page, click, halt: why, dim: $("dim").checked, echo, refresh: trial?.rate ?? refresh() };
  return { ...own, ...shown, wall: Date.now() / 1000, sent: performance.now() / 1000 };
}

function post(body, more) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, referrerPolicy: "same-origin" };
  return fetch("/experiment/exchange", { ...request, body: JSON.stringify(body), ...more });
}

function halt(reason) {
  if (!click) return;
  [click, why] = [0, reason];
  const last = message();
  player.stop();
  showLobby();
  post(last, { keepalive: true }).catch(() => {});
}

function showLobby(offline = false) {
  const { title, ended, complete, paused, obstacle, minutes, electrodes = {}, collisions = [] } = state;
  const faulty = Object.entries(electrodes).filter(([, found]) => found.verdict !== "ok");
  const words = {
    title: complete ? "Thank you" : ended ? "The session has ended" : paused || clicks ? "Paused" : title ?? "Please wait",
    message: complete ? "That was all." : ended || (offline ? "" : paused || (minutes ? `About ${minutes} min` : "")),
    obstacle: offline ? "rtclean does not answer." : (obstacle ?? ""),
    start: paused ? "Continue" : faulty.length ? "Start anyway" : "Start",
  };
  for (const [id, text] of Object.entries(words)) if ($(id).textContent !== text) $(id).textContent = text;
  $("stage").hidden = true;
  $("lobby").hidden = false;
  $("before").hidden = Boolean(ended) || !title;
  $("warning").hidden = !state.flashes;
  $("start").disabled = offline || Boolean(obstacle) || Boolean(state.running);
  $("notes").replaceChildren();
  const sound = Object.keys(electrodes).length - faulty.length;
  if (sound && !paused) add($("notes"), "", `${sound} electrodes are ok.`, "li");
  for (const [name, found] of faulty) add($("notes"), "bad", `${name}: ${found.verdict}. ${found.advice}`, "li");
  for (const line of collisions) add($("notes"), "bad", `On this screen, ${line}`, "li");
}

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
addEventListener("keydown", (event) => event.key === "Escape" && halt("escape"));
document.addEventListener("fullscreenchange", () => document.fullscreenElement || halt("escape"));
addEventListener("beforeunload", () => halt("closed"));
document.addEventListener("visibilitychange", () => (document.hidden || document.visibilityState === "hidden") && halt("hidden"));
Object.assign(player, { onStep: () => wake(), onTrouble: halt });
setInterval(() => performance.now() - heard > OFFLINE_MS && halt("offline"), 250);

while (!state.ended) {
  const woken = new Promise((resolve) => (wake = resolve)), sent = message();
  try {
    const answer = await post(sent, { signal: AbortSignal.timeout(OFFLINE_MS) });
    const came = performance.now();
    state = await answer.json();
    [echo, heard] = [[state.time, came / 1000], came];
    obey(sent);
  } catch (error) {
    if (!["TypeError", "TimeoutError", "AbortError", "SyntaxError"].includes(error.name)) throw error;
    if (!click) showLobby(true);
  }
  const wait = player.trial?.view?.rolling ? STEERING_MS : EVERY_MS;
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, wait))]);
}
if (document.fullscreenElement) document.exitFullscreen();
