// Four cards that show the state of the electrodes, the recording, the markers and the decoder.
// Each card's function returns [level, headline, detail]. Only what is known to be well is "good".

import { $, count, setText } from "./status.js";

const CARDS = { electrodes, recording, markers, decoder };

export function showStanding(status) {
  for (const [id, describe] of Object.entries(CARDS)) {
    const [level, headline, detail] = status.run ? describe(status) : ["idle", "Not known", ""];
    $(id).className = level;
    $(id).title = detail;
    setText($(id).querySelector("strong"), headline);
    setText($(id).querySelector("p"), detail);
  }
  $("decoder").hidden = !$("accuracy").hidden;
}

// A Map by name, references included. A channel that the cleaner finds broken is "faulty" until the
// electrode check, which is slower, names its fault.
export function verdicts({ ch_names: names, refs = [], channels, faulty_channels: faulty }) {
  const judged = new Map(Object.entries(channels));
  return new Map([...names, ...refs].map((name) => {
    const found = judged.get(name) ?? { verdict: "checking" };
    if (faulty.includes(name) && !isFault(found.verdict)) return [name, { ...found, verdict: "faulty" }];
    return [name, found];
  }));
}

export const isFault = (verdict) => verdict !== "ok" && verdict !== "checking";

function electrodes(status) {
  if (!status.flowing) return ["idle", "Not known", "No signal to judge"];
  const all = [...verdicts(status)];
  const faults = all.filter(([, { verdict }]) => isFault(verdict));
  const named = faults.map(([name, { verdict }]) => `${name} ${verdict}`).join(", ");
  if (faults.length) return ["bad", `${faults.length} of ${all.length} faulty`, named];
  if (all.some(([, { verdict }]) => verdict === "checking")) {
    return ["idle", "Checking", "The first verdict takes 7 s"];
  }
  if (status.cap_advice) return ["warn", `All ${all.length} ok`, status.cap_advice];
  const refs = status.refs?.length ? `, with ${plural(status.refs.length, "reference")}` : "";
  return ["good", `All ${all.length} ok`, `Judged before the notch${refs}`];
}

function recording({ recording: file, recording_error: trouble, sfreq, flowing }) {
  if (!file) return ["idle", "Off", "Nothing is saved without --record"];
  if (trouble) return ["bad", trouble.startsWith("Recording stopped") ? "Stopped" : "In trouble", trouble];
  const samples = file.streams.find(({ kind }) => kind === "clean")?.samples ?? 0;
  const length = clock(samples / sfreq);
  const detail = `${file.path.split(/[/\\]/).pop()} · ${plural(file.streams.length, "stream")}`;
  return flowing ? ["good", `${length} saved`, detail] : ["warn", `No signal · ${length} saved`, detail];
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

function decoder({ heard, now, flowing }) {
  const all = heard.filter(({ kind }) => kind === "decisions");
  if (!all.length) return ["idle", "None", "No decoder reads this source"];
  const running = all.filter(({ open }) => open);
  const shown = newest(running.length ? running : all);
  let detail = `${plural(shown.count, "decision")} · ${shown.name}`;
  if (running.length > 1) detail += ` and ${running.length - 1} more`;
  if (!shown.open) return ["bad", "Stopped", detail];
  const headline = shown.count ? latest(shown, now) : "No decision yet";
  if (shown.cleaned === false) return ["warn", headline, `${shown.name} does not read this cleaned signal`];
  const deciding = shown.count > 0 && shown.last !== "none" && flowing;
  return [deciding ? "good" : "idle", headline, detail];
}

const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const clock = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;
const newest = (streams) => streams.reduce((a, b) => ((b.time ?? 0) > (a.time ?? 0) ? b : a));

function latest({ last, time }, now) {
  const age = now - time;
  if (age < 1.5) return `“${last}” just now`;
  if (age < 120) return `“${last}” ${Math.round(age)} s ago`;
  return `“${last}” ${Math.round(age / 60)} min ago`;
}
