// Measures the screen's rate and the step of the browser's clock.
const MEASURE_MS = 2000, ROUNDING_MS = 1, TICKS = 5, MAX_READINGS = 1e7;
export const FROZEN_MS = 1000;
const intervals = [];
let total = 0;

export function noteFrame(interval) {
  if (interval <= 0 || interval >= FROZEN_MS) return;
  intervals.push(interval);
  total += interval;
  while (total - intervals[0] > MEASURE_MS) total -= intervals.shift();
}

// `refresh` is in frames a second, or 0 until that is known. `unsteady` is the share that were dropped.
export function measureScreen() {
  if (total < MEASURE_MS) return { refresh: 0, unsteady: 0 };
  // A dropped frame makes an interval a multiple of the usual, so the period is that of the short ones.
  const short = [...intervals].sort((a, b) => a - b)[Math.floor(intervals.length / 8)];
  const near = intervals.filter((ms) => Math.abs(ms - short) < short / 2 + ROUNDING_MS);
  const period = near.reduce((sum, ms) => sum + ms, 0) / near.length;
  const frames = intervals.reduce((sum, ms) => sum + Math.round(ms / period), 0);
  return { refresh: (1000 * frames) / total, unsteady: Math.max(0, 1 - intervals.length / frames) };
}

// In seconds: the least by which the clock moves. One that does not move at all is given a whole second.
export function measureTick() {
  const steps = [];
  for (let i = 0, last = performance.now(); steps.length < TICKS && i < MAX_READINGS; i++) {
    const now = performance.now();
    if (now > last) steps.push(now - last);
    last = now;
  }
  return Math.min(1000, ...steps) / 1000;
}
