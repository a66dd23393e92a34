// Scrolling raw and cleaned traces, one lane for each drawn channel.

import { ARTIFACT, FAULTY, SECONDS } from "./history.js";
import { Pixels } from "./pixels.js";
import { axis, colour, fittedPlot, mean } from "./plot.js";

const REACH = 0.45; // lanes from its own middle at which a trace is cut off
const BREAK_S = 0.25; // a longer step between stamps is drawn as a gap

export class Traces {
  constructor(element, names, shown) {
    Object.assign(this, { shown, scale: 100, times: [], lines: {}, removed: [], markers: [], faults: [] });
    const labels = shown.map((channel) => names[channel]);
    this.plot = fittedPlot(element, {
      padding: [8, 16, 0, 0],
      scales: { x: { time: false, range: [-SECONDS, 0] }, y: { range: [0.5 - shown.length, 0.5] } },
      axes: [
        axis({ size: 24, values: (_, ticks) => ticks.map((t) => (t ? `${t} s` : "now")) }),
        axis({
          size: 16 + 8 * Math.max(...labels.map((label) => label.length)),
          stroke: colour("text"),
          font: "600 13px system-ui, sans-serif",
          grid: { show: false },
          splits: () => shown.map((_, lane) => -lane),
          values: () => labels,
        }),
      ],
      series: [{}, { points: { show: false } }], // uPlot draws only the axes
      hooks: {
        drawClear: [(plot) => this.shade(plot)],
        draw: [(plot) => this.trace(plot), (plot) => this.annotate(plot)],
      },
    });
  }

  // `faults` are verdicts by channel. `scale` is the µV between two lanes, or 0 to choose it.
  draw(history, markers, faults, scale) {
    if (!history.length) return;
    const now = history.stamps[history.length - 1];
    const times = Array.from(history.stamps, (stamp) => stamp - now);
    for (let i = times.length - 2; i >= 0; i--) times[i] = Math.min(times[i], times[i + 1]); // uPlot needs order
    const raw = this.shown.map((channel) => history.column("raw", channel));
    const cleaned = this.shown.map((channel) => history.column("cleaned", channel));
    const levels = cleaned.map(mean); // there is an offset if the prefilter is off
    this.scale = scale || suitableScale(cleaned, levels, this.scale);
    const place = (values, lane) =>
      values.map((value, i) => {
        if (i > 0 && times[i] - times[i - 1] > BREAK_S) return NaN;
        return Math.max(-REACH, Math.min(REACH, (value - levels[lane]) / this.scale)) - lane;
      });
    this.lines = { raw: raw.map(place), cleaned: cleaned.map(place) };
    Object.assign(this, { times, faults });
    this.removed = this.shown.map((channel) => history.column("removed", channel));
    this.markers = markers.map(([stamp, text]) => [stamp - now, text]).filter(([t]) => t > -SECONDS && t <= 0);
    this.plot.setData([[-SECONDS, 0], [null, null]]);
  }

  trace({ ctx, bbox }) {
    const width = Math.max(1, Math.round(bbox.width / devicePixelRatio));
    const height = Math.max(1, Math.round(bbox.height / devicePixelRatio));
    const resized = this.pixels?.image.width !== width || this.pixels.image.height !== height;
    if (resized) this.pixels = new Pixels(width, height);
    this.pixels.clear();
    const xs = this.times.map((time) => (1 + time / SECONDS) * (width - 1));
    const laneHeight = height / this.shown.length;
    for (const [name, lines] of Object.entries(this.lines)) {
      const hex = colour(name)().trim();
      for (const line of lines) this.pixels.line(xs, line.map((y) => (0.5 - y) * laneHeight), hex);
    }
    this.pixels.show(ctx, bbox);
  }

  // One rectangle for each run of samples that are faulty, or from which an artifact was removed.
  shade(plot) {
    const artifactFill = colour("shade")();
    const faultFill = colour("fault")();
    const fill = (share) => {
      if (share === FAULTY) return faultFill;
      return share >= ARTIFACT ? artifactFill : null;
    };
    const x = (i) => plot.valToPos(Math.max(-SECONDS, this.times[i]), "x", true);
    plot.ctx.save();
    this.removed.forEach((shares, lane) => {
      const [top, bottom] = [0.5, -0.5].map((edge) => Math.round(plot.valToPos(edge - lane, "y", true)));
      for (let start = 0, i = 1; i <= shares.length; i++) {
        const joined = i < shares.length && this.times[i] - this.times[i - 1] <= BREAK_S;
        if (joined && fill(shares[i]) === fill(shares[start])) continue;
        if (fill(shares[start])) {
          plot.ctx.fillStyle = fill(shares[start]);
          plot.ctx.fillRect(x(start), top, x(joined ? i : i - 1) - x(start), bottom - top);
        }
        start = i;
      }
    });
    plot.ctx.restore();
  }

  // The markers, the verdict of a faulty lane (the notch hides its hum), and the scale bar.
  annotate(plot) {
    const { ctx, bbox } = plot;
    const px = devicePixelRatio;
    ctx.save();
    Object.assign(ctx, { font: `${12 * px}px system-ui, sans-serif`, textAlign: "left", textBaseline: "top" });
    Object.assign(ctx, { strokeStyle: colour("card")(), lineWidth: 4 * px, lineJoin: "round" });
    const write = (text, x, y) => {
      ctx.strokeText(text, x, y);
      ctx.fillText(text, x, y);
    };
    ctx.fillStyle = colour("quiet")();
    let labelEnd = 0; // a label that would cover the one before it is left out
    for (const [time, text] of this.markers) {
      const x = plot.valToPos(time, "x", true);
      ctx.fillRect(x, bbox.top, px, bbox.height);
      if (x < labelEnd) continue;
      write(shorten(text, 20), x + 4 * px, bbox.top);
      labelEnd = x + ctx.measureText(shorten(text, 20)).width + 8 * px;
    }
    ctx.fillStyle = colour("bad")();
    Object.assign(ctx, { font: `600 ${13 * px}px system-ui, sans-serif`, textAlign: "right" });
    this.shown.forEach((channel, lane) => {
      const y = plot.valToPos(-lane, "y", true) - 7 * px;
      if (this.faults[channel]) write(this.faults[channel], bbox.left + bbox.width - 4 * px, y);
    });
    Object.assign(ctx, { font: `${12 * px}px system-ui, sans-serif`, textAlign: "left" });
    const height = plot.valToPos(0, "y", true) - plot.valToPos(0.5, "y", true);
    const foot = bbox.top + bbox.height;
    ctx.fillStyle = colour("text")();
    ctx.fillRect(bbox.left, foot - height, 2 * px, height);
    write(`${this.scale / 2} µV`, bbox.left + 6 * px, foot - 14 * px);
    ctx.restore();
  }
}

const shorten = (text, maxLength) => (text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text);

// A round scale that suits the typical lane. It stays as it is until it is clearly wrong.
function suitableScale(columns, levels, current) {
  const sizes = columns.map((values, lane) => mean(values.map((value) => Math.abs(value - levels[lane]))));
  const median = sizes.sort((a, b) => a - b)[Math.floor(sizes.length / 2)];
  const wanted = (columns.length <= 6 ? 26 : 16) * median;
  const closeEnough = wanted > current / 2.5 && wanted < 1.5 * current;
  if (closeEnough || !(wanted > 1e-6)) return current;
  const power = 10 ** Math.floor(Math.log10(wanted));
  const step = [1, 2, 4, 10].find((multiple) => multiple * power >= wanted / 1.3);
  return Number((step * power).toPrecision(1));
}
