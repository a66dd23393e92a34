// Plays a trial's steps on the screen's frames, and notes when each began.
import { FROZEN_MS, measureScreen, noteFrame } from "./checks.js";
import * as sounds from "./sounds.js";
import { animate, draw } from "./stimuli.js";

const PATCH_MS = 50;
const patch = document.getElementById("patch");
let last = null;

export const refresh = () => measureScreen().refresh;

export const player = {
  trial: null,
  live: {}, // the service's latest answer about this trial
  onStep() {},
  onTrouble() {},

  // Times are in ms on the page's clock. The step lasts `from` one `until` another, the flicker began at
  // `phase`, and the photodiode's patch is white before `white`.
  play(orders) {
    const period = 1000 / Math.max(orders.refresh, refresh());
    this.trial = { ...orders, period, onsets: [], dropped: 0, until: 0, white: 0 };
    patch.hidden = !orders.photodiode;
  },

  stop() {
    // A person who is waiting for a chime has closed eyes, and would not see that the trial has stopped.
    const { steps = [], onsets = [] } = this.trial ?? {};
    if (steps.slice(onsets.length).some((step) => step.signal === "chime")) sounds.signal("chime");
    this.trial = null;
    patch.hidden = true;
    draw({});
    sounds.background();
  },

  show(now, interval) {
    const { trial } = this;
    const { steps, onsets, period } = trial;
    if (steps[onsets.length - 1]?.task) {
      if (interval > FROZEN_MS) return this.onTrouble("frozen");
      trial.dropped += Math.max(0, Math.round(interval / period) - 1);
    }
    const middle = now + period / 2; // of this frame, so that a rounded time cannot move a step to the next
    if (middle >= trial.until && onsets.length <= steps.length) this.begin(steps[onsets.length], now);
    const share = Math.min(1, (now - trial.from) / (trial.until - trial.from));
    // The flicker follows the clock, not a count of frames, so it keeps its frequency whatever the screen does.
    animate(trial.view, (now - trial.phase) / 1000, share, trial.contrast, this.live);
    patch.style.background = middle < trial.white ? "#fff" : "#000";
  },

  // A late step is never skipped or cut short. The last one stays up until the next trial comes.
  begin(step, now) {
    const { trial } = this;
    trial.onsets.push(now / 1000);
    if (step) {
      if (!trial.view?.flicker) trial.phase = now;
      const until = now + trial.period * Math.max(1, Math.round((1000 * step.seconds) / trial.period));
      Object.assign(trial, { view: step.view, from: now, until });
      if (step.markers) trial.white = Math.min(until, now + PATCH_MS);
      draw(step.view, trial.contrast);
      sounds.background(step.view.sound);
      if (step.signal) sounds.signal(step.signal);
    }
    if (!step || step.markers) this.onStep();
  },
};

function onFrame(now) {
  requestAnimationFrame(onFrame);
  const interval = now - (last ?? now);
  last = now;
  noteFrame(interval);
  if (player.trial) player.show(now, interval);
}
requestAnimationFrame(onFrame);
