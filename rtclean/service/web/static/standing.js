// Four cards that show the state of the electrodes, the recording, the markers and the decoder.
// Each card's function returns [level, headline, detail]. Only what is known to be well is "good".

import { shortNames } from "./names.js";
import { $, clock, count, setText } from "./status.js";

const CARDS = { electrodes, recording, markers, decoder };
export const GRAVEST_FIRST = ["railed", "flat", "faulty", "noisy", "hum", "bridged"];
const MIN_SILENCE_S = 3; // of a decoder

export function showStanding(status) {
  for (const [id, describe] of Object.entries(CARDS)) {
    const [level, headline, detail] = status.places ? describe(status) : ["idle", "Not known", ""];
    $(id).className = level;
    $(id).title = detail;
    setText($(id).querySelector("strong"), headline);
    setText($(id).querySelector("p"), detail);
  }
  $("decoder").hidden = !$("accuracy").hidden;
}

let named = { names: "", labels: [] };

// Each channel's verdict with its `name` and short `label`, and then those of the references. A channel that
// the cleaner finds broken is "faulty" until the electrode check, which is slower, names its fault.
export function verdicts({ ch_names: chNames, refs = [], channels, faulty_channels: faulty }) {
  const names = [...chNames, ...refs.filter((name) => !chNames.includes(name))];
  if (named.names !== names.join("\n")) named = { names: names.join("\n"), labels: shortNames(names) };
  const judged = new Map(Object.entries(channels));
  return names.map((name, channel) => {
    const found = { verdict: "checking", ...judged.get(name), name, label: named.labels[channel] };
    if (found.fault || !faulty.includes(name)) return found;
    return { ...found, verdict: "faulty", fault: true, bridged_to: null, advice: "Not a number, railed or flat." };
  });
}

export const byGravity = (a, b) => GRAVEST_FIRST.indexOf(a.verdict) - GRAVEST_FIRST.indexOf(b.verdict);

function electrodes(status) {
  if (!status.flowing) return ["idle", "Not known", "No signal to judge"];
  const all = verdicts(status);
  const faults = all.filter(({ fault }) => fault).sort(byGravity);
  const listed = faults.map(({ label, verdict }) => `${label} ${verdict}`).join(", ");
  if (faults.length) return ["bad", `${faults.length} of ${all.length} faulty`, listed];
  if (all.some(({ verdict }) => verdict === "checking")) {
    return ["idle", "Checking", "The first verdict takes 7 s"];
  }
  const bridged = all.filter(({ verdict }) => verdict === "bridged").length;
  const headline = bridged ? `None of ${all.length} faulty` : `All ${all.length} ok`;
  if (status.cap_advice) return ["warn", headline, status.cap_advice];
  if (bridged) return ["good", headline, `${bridged} are bridged, which is few on a dense cap`];
  const refs = status.refs?.length ? `, with ${plural(status.refs.length, "reference")}` : "";
  return ["good", headline, `Judged before the notch${refs}`];
}

function recording({ recording: file, recording_error: trouble, sfreq, flowing, state }) {
  if (!file) return ["idle", "Off", "Nothing is saved without --record"];
  if (trouble) return ["bad", trouble.startsWith("Recording stopped") ? "Stopped" : "In trouble", trouble];
  const samples = file.streams.find(({ kind }) => kind === "clean")?.samples ?? 0;
  const length = clock(samples / sfreq);
  const detail = `${file.path.split(/[/\\]/).pop()} · ${plural(file.streams.length, "stream")}`;
  if (flowing || state === "stopped") return ["good", `${length} saved`, detail];
  return ["warn", `No signal · ${length} saved`, detail];
}

function markers({ heard, unread, recording: file, now }) {
  const streams = heard.filter(({ kind }) => kind === "markers");
  const total = streams.reduce((sum, stream) => sum + stream.count, 0);
  const notes = streams.filter(({ open }) => !open).map(({ name }) => `${name} has closed`);
  const anyClosed = notes.length > 0;
  if (unread.length) notes.push(`Not recorded: ${unread.join(", ")}`);
  if (total) {
    const last = newest(streams);
    notes.push(`${latest(last, now)}, on ${last.name}`);
    return [anyClosed ? "warn" : "good", count(total), notes.join(" · ")];
  }
  if (!notes.length) {
    const names = streams.map(({ name }) => name).join(", ");
    notes.push(names ? `Listening to ${names}` : "No cue or trigger has come");
  }
  return [file ? "warn" : "idle", "None yet", notes.join(" · ")];
}

function decoder({ heard, now, flowing, state, experiment }) {
  const all = heard.filter(({ kind }) => kind === "decisions");
  if (!all.length) return ["idle", "None", "No decoder reads this source"];
  const running = all.filter(({ open }) => open);
  const shown = newest(running.length ? running : all);
  let detail = `${plural(shown.count, "decision")} · ${shown.name}`;
  if (running.length > 1) detail += ` and ${running.length - 1} more`;
  if (state === "stopped" || experiment?.state === "ended") return ["idle", "Stopped", detail];
  if (!shown.open) return ["bad", "Stopped", detail];
  // Any one of several may fall silent. A slow decoder is judged by its own pace.
  const silent = running.find(({ time, interval }) => now - time > Math.max(MIN_SILENCE_S, 3 * (interval ?? 0)));
  if (silent && flowing) return ["warn", `Silent for ${clock(now - silent.time)}`, `${silent.name} sends no decisions`];
  const headline = shown.count ? latest(shown, now) : "No decision yet";
  if (shown.cleaned === false) return ["warn", headline, `${shown.name} does not read this cleaned signal`];
  const deciding = shown.count > 0 && shown.last !== "none" && flowing;
  return [deciding ? "good" : "idle", headline, detail];
}

const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const newest = (streams) => streams.reduce((a, b) => ((b.time ?? 0) > (a.time ?? 0) ? b : a));

function latest({ last, time }, now) {
  const age = now - time;
  if (age < 1.5) return `“${last}” just now`;
  if (age < 120) return `“${last}” ${Math.round(age)} s ago`;
  return `“${last}” ${Math.round(age / 60)} min ago`;
}
