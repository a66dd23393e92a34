// What the two plots share.

export const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export const line = (name, width) => ({ stroke: colour(name), width, points: { show: false }, pxAlign: 0 });

export const axis = (more) => ({
  stroke: colour("quiet"),
  font: "12px system-ui, sans-serif",
  grid: { stroke: colour("line"), width: 1 },
  ticks: { show: false },
  ...more,
});

export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// A uPlot that keeps the size of `element`.
export function fittedPlot(element, options) {
  const size = () => ({ width: element.clientWidth, height: element.clientHeight });
  const fixed = { ...size(), legend: { show: false }, cursor: { show: false } };
  const plot = new uPlot({ ...fixed, ...options }, options.series.map(() => []), element);
  const watcher = new ResizeObserver(() => plot.setSize(size()));
  watcher.observe(element);
  (plot.hooks.destroy ??= []).push(() => watcher.disconnect());
  return plot;
}
