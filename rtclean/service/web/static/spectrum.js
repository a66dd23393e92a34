// Welch spectra before and after cleaning. They are worked out here so that the service need not.

import { axis, fittedPlot, line, mean } from "./plot.js";

const TOP_HZ = 80;

// The range of the y axis, widened to whole tens of dB.
function wholeTens(_, low, high) {
  if (low == null) return [-20, 20];
  return [10 * Math.floor(low / 10), 10 * Math.ceil(high / 10 + 0.01)];
}

export class Spectrum {
  constructor(element) {
    this.plot = fittedPlot(element, {
      padding: [8, 18, 0, 0],
      scales: { x: { time: false, range: (_, low, high) => [0, high ?? TOP_HZ] }, y: { range: wholeTens } },
      axes: [
        axis({ size: 24, space: 60, values: (_, ticks) => ticks.map((f) => `${f} Hz`) }),
        axis({ size: 32, space: 22 }),
      ],
      series: [{}, line("raw", 1.5), line("cleaned", 1.5)],
    });
  }

  draw(history, shown) {
    // The window is a power of two, of about 2 s at most.
    const size = 2 ** Math.floor(Math.log2(Math.min(2.1 * history.rate, history.length)));
    if (size < history.rate / 2 || !size) return;
    const step = history.rate / size;
    const bins = [];
    for (let k = Math.ceil(1 / step); k * step <= Math.min(TOP_HZ, 0.45 * history.rate); k++) bins.push(k);
    const curves = ["raw", "cleaned"].map((field) => {
      const powers = shown.map((channel) => welch(history.column(field, channel), size, history.rate));
      return bins.map((k) => 10 * Math.log10(mean(powers.map((power) => power[k])) + 1e-6));
    });
    this.plot.setData([bins.map((k) => k * step), ...curves]);
  }
}

// µV²/Hz for each bin, from Hann windows of `size` samples that overlap by half.
export function welch(values, size, rate) {
  const power = new Float64Array(size / 2);
  const hann = Float64Array.from({ length: size }, (_, i) => Math.sin((Math.PI * i) / size) ** 2);
  let count = 0;
  for (let end = values.length; end >= size; end -= size / 2, count++) {
    const part = values.subarray(end - size, end);
    const level = mean(part);
    const re = hann.map((weight, i) => weight * (part[i] - level));
    const im = new Float64Array(size);
    fft(re, im);
    for (let k = 0; k < power.length; k++) power[k] += re[k] ** 2 + im[k] ** 2;
  }
  return power.map((sum) => (2 * sum) / (count * rate * 0.375 * size)); // 0.375 is a Hann window's mean square
}

// In place; the length is a power of two.
function fft(re, im) {
  const n = re.length;
  for (let i = 1, j = 0; i < n; i++) {
    let bit = n >> 1;
    for (; j & bit; bit >>= 1) j ^= bit;
    j ^= bit;
    if (i < j) [re[i], re[j], im[i], im[j]] = [re[j], re[i], im[j], im[i]];
  }
  for (let half = 1; half < n; half *= 2) {
    for (let k = 0; k < half; k++) {
      const cos = Math.cos((Math.PI * k) / half);
      const sin = -Math.sin((Math.PI * k) / half);
      for (let a = k; a < n; a += 2 * half) {
        const b = a + half;
        const x = re[b] * cos - im[b] * sin;
        const y = re[b] * sin + im[b] * cos;
        re[b] = re[a] - x;
        im[b] = im[a] - y;
        re[a] += x;
        im[a] += y;
      }
    }
  }
}
