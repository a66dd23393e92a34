// Four cards that always say how the electrodes, the recording, the markers and the decoder stand.
// Each is [level, headline, detail], and is green only for what is known to be well just now.

import { $, count } from "./status.js";

const CARDS = { electrodes, recording, markers, decoder };

export function showStanding(status) {
  for (const [id, judge] of Object.entries(CARDS)) {
    const [level, ...texts] = status.run ? judge(status) : ["idle", "Not known", ""];
    $(id).className = level;
    $(id).title = texts[1];
    $(id).querySelectorAll("strong, p").forEach((part, i) => {
      if (part.textContent !== texts[i]) part.textContent = texts[i];
    });
  }
  $("decoder").hidden = !$("accuracy").hidden;
}

// By name, references too. A fault is "faulty" until the check has named it.
export function verdicts({ ch_names: names, refs = [], channels, faulty_channels: faulty }) {
  const judged = new Map(Object.entries(channels));
  return new Map([...names, ...refs].map((name) => {
    const found = judged.get(name) ?? { verdict: "checking" };
    return [name, isFault(found.verdict) || !faulty.includes(name) ? found : { ...found, verdict: "faulty" }];
  }));
}

export const isFault = (verdict) => verdict !== "ok" && verdict !== "checking";

function electrodes(status) {
  if (!status.flowing) return ["idle", "Not known", "No signal to judge"];
  const all = [...verdicts(status)];
  const faults = all.filter(([, { verdict }]) => isFault(verdict));
  const named = faults.map(([name, { verdict }]) => `${name} ${verdict}`).join(", ");
  if (faults.length) return ["bad", `${faults.length} of ${all.length} faulty`, named];
  if (all.some(([, { verdict }]) => verdict === "checking")) return ["idle", "Checking", "The first verdict takes 7 s"];
  const refs = status.refs?.length ? `, with ${plural(status.refs.length, "reference")}` : "";
  return [status.cap_advice ? "warn" : "good", `All ${all.length} ok`, status.cap_advice || `Judged before the notch${refs}`];
}

function recording({ recording: file, recording_error: trouble, sfreq, flowing }) {
  if (!file) return ["idle", "Off", "Nothing is saved without --record"];
  if (trouble) return ["bad", trouble.startsWith("Recording stopped") ? "Stopped" : "In trouble", trouble];
  const length = clock((file.streams.find(({ kind }) => kind === "clean")?.samples ?? 0) / sfreq);
  const detail = `${file.path.split(/[/\\]/).pop()} · ${plural(file.streams.length, "stream")}`;
  return flowing ? ["good", `${length} saved`, detail] : ["warn", `No signal · ${length} saved`, detail];
}

function markers({ heard, unread, recording: file, now }) {
  const streams = heard.filter(({ kind }) => kind === "markers");
  const total = streams.reduce((sum, stream) => sum + stream.count, 0);
  const closed = streams.filter(({ open }) => !open).map(({ name }) => `${name} has closed`);
  const notes = [...closed, ...(unread.length ? [`Not recorded: ${unread.join(", ")}`] : [])];
  if (!total) {
    const awaited = streams.length ? `Listening to ${streams.map(({ name }) => name).join(", ")}` : "No cue or trigger has come";
    return [file ? "warn" : "idle", "None yet", notes.join(" · ") || awaited];
  }
  const last = newest(streams);
  return [closed.length ? "warn" : "good", count(total), [...notes, `${latest(last, now)}, on ${last.name}`].join(" · ")];
}

function decoder({ heard, now, flowing }) {
  const all = heard.filter(({ kind }) => kind === "decisions");
  if (!all.length) return ["idle", "None", "No decoder reads this source"];
  const running = all.filter(({ open }) => open);
  const one = newest(running.length ? running : all);
  const detail = `${plural(one.count, "decision")} · ${one.name}${running.length > 1 ? ` and ${running.length - 1} more` : ""}`;
  if (!one.open) return ["bad", "Stopped", detail];
  const headline = one.count ? latest(one, now) : "No decision yet";
  if (one.cleaned === false) return ["warn", headline, `${one.name} does not read this cleaned signal`];
  return [one.count && one.last !== "none" && flowing ? "good" : "idle", headline, detail];
}

const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const clock = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;
const newest = (streams) => streams.reduce((a, b) => ((b.time ?? 0) > (a.time ?? 0) ? b : a));

function latest({ last, time }, now) {
  const age = now - time;
  return `“${last}” ${age < 1.5 ? "just now" : age < 120 ? `${Math.round(age)} s ago` : `${Math.round(age / 60)} min ago`}`;
}
