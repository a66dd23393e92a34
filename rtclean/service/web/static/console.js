// The operator's console: how far an experiment is, and the buttons that steer it.

import { $, clock, count, setText } from "./status.js";

const STATES = {
  waiting: ["idle", "Waiting for Start"],
  running: ["good", "Running"],
  paused: ["warn", "Paused"],
  calibrating: ["idle", "Calibrating"],
  ended: ["idle", "Ended"],
};
const DONE = {
  resume: "The participant may click Start.",
  repeat: "The trial will be repeated.",
  note: "The note is in the recording.",
};
const buttons = [...$("console").querySelectorAll("[data-action]")];

const outOf = (number, total) => (total ? `${number || "–"} of ${total}` : "–");

export function showConsole({ experiment, may_control: mayControl, state }) {
  const gone = state === "unreachable" || state === "stopped";
  for (const button of buttons) button.disabled = gone || !experiment?.actions.includes(button.dataset.action);
  $("note").disabled = $("add-note").disabled;
  if (state === "unreachable") showProgress("idle", "Not known");
  if (!experiment) return;
  const { hits, scored, dropped_frames: dropped } = experiment;
  $("console").hidden = false;
  $("orders").hidden = !mayControl || state === "stopped";
  $("elsewhere").hidden = mayControl || gone;
  showProgress(...(experiment.complete ? ["good", "Complete"] : STATES[experiment.state]));
  setText($("title"), experiment.title);
  setText($("block"), outOf(experiment.block, experiment.blocks));
  setText($("trial"), outOf(experiment.trial, experiment.trials));
  setText($("left"), experiment.state === "ended" ? "–" : clock(Math.ceil(experiment.seconds_left)));
  setText($("score"), scored ? `${hits} of ${scored} (${Math.round((100 * hits) / scored)}%)` : "–");
  setText($("frames"), count(dropped));
  $("frames").classList.toggle("over", dropped > 0);
}

function showProgress(level, label) {
  setText($("progress"), label);
  $("progress").className = `pill ${level}`;
}

let clearing;

// Returns whether the order was carried out.
async function order(action, text = "") {
  let answer = "rtclean does not answer.";
  let done = false;
  try {
    const response = await fetch("page/control", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ action, text }),
    });
    done = response.ok;
    answer = done ? (DONE[action] ?? "") : await response.text();
  } catch (error) {
    console.warn(error);
  }
  setText($("answer"), answer);
  $("answer").classList.toggle("over", !done);
  clearTimeout(clearing);
  if (done) clearing = setTimeout(() => setText($("answer"), ""), 8000);
  return done;
}

for (const action of ["pause", "resume", "repeat"]) {
  // A double click would repeat two trials.
  $(action).addEventListener("click", (click) => click.detail < 2 && order(action));
}
// Not `confirm`, which would also freeze a participant's page that shares this one's process.
$("end").addEventListener("click", () => $("sure").showModal());
$("keep-on").addEventListener("click", () => $("sure").close());
$("really-end").addEventListener("click", () => {
  $("sure").close();
  order("end");
});
$("noting").addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = $("note").value;
  $("note").value = "";
  if (text.trim() && !(await order("note", text))) $("note").value = text + $("note").value;
});
