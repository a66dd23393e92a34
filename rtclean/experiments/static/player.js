// Plays a trial's steps, locked to the screen's frames, and notes when each began.
import * as sounds from "./sounds.js";
import { animate, draw } from "./stimuli.js";

const MEASURE_MS = 2000, FROZEN_MS = 1000, PATCH_S = 0.05;
const patch = document.getElementById("patch");
const intervals = [];
let last = null;

// Frames a second, or 0 until that is known. A dropped frame makes an interval a multiple of the usual.
export function refresh() {
  const total = intervals.reduce((sum, ms) => sum + ms, 0);
  if (total < MEASURE_MS) return 0;
  const short = [...intervals].sort((a, b) => a - b)[Math.floor(intervals.length / 8)];
  const near = intervals.filter((ms) => Math.abs(ms - short) < short / 2);
  const period = near.reduce((sum, ms) => sum + ms, 0) / near.length;
  return (1000 * intervals.reduce((sum, ms) => sum + Math.round(ms / period), 0)) / total;
}

export const player = {
  trial: null,
  live: {}, // the service's latest answer about this trial
  onStep() {},
  onTrouble() {},

  // Frames count from the trial's start. The step lasts `from` one `until` another, the flicker began at
  // `phase`, and the photodiode's patch is white before `white`.
  play(orders, contrast) {
    this.trial = { ...orders, contrast, rate: refresh(), onsets: [], dropped: 0, frame: 0, until: 0, white: 0 };
    patch.hidden = !orders.photodiode;
  },

  stop() {
    this.trial = null;
    patch.hidden = true;
    draw({});
    sounds.background();
  },

  show(now, interval) {
    const { trial } = this;
    const { steps, onsets, rate } = trial;
    if (onsets.length && onsets.length <= steps.length) {
      // Counting the frames that were dropped keeps the flicker's phase.
      const frames = Math.round((interval * rate) / 1000);
      trial.frame += frames;
      const counted = trial.frame / rate;
      if (interval > FROZEN_MS && steps[onsets.length - 1].task) return this.onTrouble("frozen");
      if (Math.abs(now / 1000 - onsets[0] - counted) > 0.1 + 0.02 * counted) return this.onTrouble("rate");
      trial.dropped += Math.max(0, frames - 1);
    }
    if (trial.frame >= trial.until && onsets.length <= steps.length) this.begin(steps[onsets.length], now);
    const share = Math.min(1, (trial.frame - trial.from) / (trial.until - trial.from));
    animate(trial.view, (trial.frame - trial.phase) / rate, share, trial.contrast, this.live);
    patch.style.background = trial.frame < trial.white ? "#fff" : "#000";
  },

  // A late step is never skipped or cut short. The last one stays up until the next trial comes.
  begin(step, now) {
    const { trial } = this;
    trial.onsets.push(now / 1000);
    if (step) {
      if (!trial.view?.flicker) trial.phase = trial.frame;
      const until = trial.frame + Math.max(1, Math.round(step.seconds * trial.rate));
      Object.assign(trial, { view: step.view, from: trial.frame, until });
      if (step.markers) trial.white = Math.min(until, trial.frame + Math.ceil(PATCH_S * trial.rate));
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
  if (interval > 0 && interval < FROZEN_MS) intervals.push(interval);
  while (intervals.reduce((sum, ms) => sum + ms, 0) - intervals[0] > MEASURE_MS) intervals.shift();
  if (player.trial) player.show(now, interval);
}
requestAnimationFrame(onFrame);
