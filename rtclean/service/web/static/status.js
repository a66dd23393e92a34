// The header, the banner, the figures and the events. Names and messages only ever become text.

export const $ = (id) => document.getElementById(id);

const LABELS = {
  cleaning: "Cleaning",
  uncleaned: "Not cleaning",
  waiting: "Waiting",
  warming: "Warming up",
  degraded: "Cleaning degraded",
  bypassed: "Cleaning bypassed",
  stalled: "Stalled",
  silent: "No samples",
  lost: "Source lost",
};
const UNREACHABLE = "rtclean does not answer. It has crashed or cannot be reached; the figures below are old.";
const UNCLEANED = "The method is “none”, so artifacts stay in the signal.";
const TROUBLE = new Set([
  "lost", "mismatch", "gap", "overflow", "bypass", "faulty", "over_budget", "recording", "warning",
  "stalled", "degraded", "fault", "electrode",
]);

export const count = (n) => n.toLocaleString("en");
export const clock = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;
const milliseconds = (ms) => (ms == null ? "–" : `${ms.toFixed(ms < 100 ? 1 : 0)} ms`);
const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);

// Text that is the same is left alone, so that a selection stays and a screen reader does not repeat an alert.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const write = (id, text) => setText($(id), text);

// [level, label, message] for the top of the page. A fault of the service comes before a pause.
function headline(status) {
  const { state, level, message, experiment } = status;
  if (state === "unreachable") return ["bad", "No connection", UNREACHABLE];
  if (state === "stopped") return ending(status);
  if (experiment?.state === "paused") {
    const reasons = [...new Set(["Paused.", experiment.reason, message])].join(" ");
    return level === "bad" ? [level, LABELS[state], reasons] : ["warn", "Paused", reasons];
  }
  const calm = level === "good" || state === "uncleaned";
  if (message) return [calm ? "warn" : level, LABELS[state], message];
  if (experiment?.state === "waiting" && experiment.reason) return ["idle", LABELS[state], experiment.reason];
  return [level, LABELS[state], state === "uncleaned" ? UNCLEANED : ""];
}

// `end` comes last, just before rtclean exits.
function ending({ experiment, end }) {
  if (end?.failure) return ["bad", "Failed", `rtclean has stopped. ${end.failure}`];
  if (!experiment) return ["idle", "Stopped", `rtclean has stopped. ${end?.reason ?? ""}`];
  let message = experiment.reason || end?.reason || "";
  if (!end) message += " Writing the report…";
  else if (!end.report) message += " There is no report.";
  return experiment.complete ? ["good", "Complete", message] : ["warn", "Ended early", message];
}

export function showState(status) {
  const [level, label, message] = headline(status);
  write("state", label);
  write("message", message.trim());
  $("state").className = `pill ${level}`;
  $("banner").className = level;
  $("banner").hidden = !message;
  document.body.classList.toggle("stale", !status.flowing);
  const isNews = level === "bad" || label !== LABELS[status.state];
  const subject = isNews ? label : status.name;
  document.title = subject ? `${subject} · rtclean` : "rtclean";
}

// The link leads to a copy in the browser's memory, since the server is gone by the time it is clicked.
export function showReport({ html, path }) {
  $("report").querySelector("a").href = URL.createObjectURL(new Blob([html], { type: "text/html;charset=utf-8" }));
  setText($("report").querySelector("small"), `It is saved as ${path}`);
  $("report").hidden = false;
}

export function showFigures(status) {
  write("route", `${status.source} → ${status.name}`);
  const facts = [status.method, `${status.ch_names.length} channels`, `${Number(status.sfreq.toFixed(2))} Hz`];
  if (status.mains) facts.push(`${status.mains} Hz mains`);
  write("about", facts.join(" · "));
  const out = count(status.samples_out);
  const uncleaned = count(status.samples_bypassed + status.samples_warming);
  write("totals", `${out} samples out · ${uncleaned} not cleaned · ${count(status.samples_missed)} missed`);
  for (const key of ["samples_dropped", "gaps", "reconnects", "bypasses"]) {
    write(key, count(status[key]));
    $(key).classList.toggle("over", status[key] > 0);
  }
  write("load", status.load > 0 && status.load < 0.005 ? "<1%" : percent(status.load));
  $("load").classList.toggle("over", status.load > 0.8);
  showLatency(status);
  showAccuracy(status.scores);
}

function showLatency({ recent_latency_ms: recent, latency_budget_ms: budget, delay_ms: delay }) {
  const holds = `the method holds up to ${Math.round(delay)} ms`;
  write("budget", budget ? `budget ${budget} ms · ${holds}` : holds);
  for (const key of ["p50", "p95", "p99"]) {
    write(key, milliseconds(recent[key]));
    $(key).classList.toggle("over", Boolean(budget) && recent[key] > budget);
  }
  $("against").hidden = !budget;
  if (!budget) return; // there is nothing to measure a bar against
  const full = Math.max(1.25 * budget, 1.05 * recent.p99);
  setBar("p99", recent.p99 / full, budget / full);
  $("p99-bar").classList.toggle("late", recent.p99 > budget);
}

function showAccuracy(scores) {
  $("accuracy").hidden = !scores;
  if (!scores) return;
  write("decisions", `n = ${count(scores.decisions)} · line: chance`);
  for (const key of ["raw", "cleaned"]) {
    write(key, percent(scores[key]));
    setBar(key, scores[key] ?? 0, scores.chance);
  }
}

function setBar(key, share, limit) {
  $(`${key}-bar`).style.width = `${100 * Math.max(0, share)}%`;
  $(`${key}-bar`).nextElementSibling.style.left = `${100 * limit}%`;
}

let listed = "";

export function showEvents(events) {
  const signature = JSON.stringify(events);
  if (signature === listed) return;
  listed = signature;
  const items = events.map(({ time, kind, message, times }) => {
    const item = document.createElement("li");
    const when = document.createElement("time");
    when.textContent = new Date(1000 * time).toLocaleTimeString("en-GB");
    item.classList.toggle("trouble", TROUBLE.has(kind));
    item.append(when, times > 1 ? `${message} (${times} times)` : message);
    return item;
  });
  $("events").replaceChildren(...items.reverse());
}
