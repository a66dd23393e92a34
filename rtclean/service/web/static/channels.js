// A button for each channel, which shows its state and chooses whether it is drawn.

import { recall, remember } from "./memory.js";
import { GRAVEST_FIRST, byGravity, verdicts } from "./standing.js";
import { $ } from "./status.js";

const USUAL = [[0.25, 0.76], [0.4, 0], [0.8, 0], [0.25, -0.76]]; // Fp2, C4, T8 and O2
const PAIRS = USUAL.length;
const SMALL_CAP = 14; // up to this many channels, all are drawn at first, and in their own order
const MAX_NAMED = 4;
const MAX_DRAWN = 16;
const MAX_ON_HEAD = 80; // more would cover each other

const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

export class Channels {
  // `places` has [right, front] from -1 to 1 for each name, or null where it is not known.
  constructor(status, changed) {
    const { ch_names: names, places } = status;
    const labels = verdicts(status).slice(0, names.length).map(({ label }) => label);
    const key = `drawn of ${names.join()}`;
    const picked = recall(key) ?? firstDrawn(names, places);
    Object.assign(this, { labels, places, changed, key, picked, faults: [] });
    this.buttons = labels.map((label, channel) => {
      const button = element("button", { type: "button", textContent: label });
      button.addEventListener("click", () => this.toggle(channel));
      return button;
    });
    const known = places.filter(Boolean).length;
    const hasHead = 2 * known > names.length && known <= MAX_ON_HEAD;
    const onHead = (channel) => hasHead && places[channel] !== null;
    this.buttons.forEach((button, channel) => {
      if (!onHead(channel)) return;
      const [right, front] = places[channel];
      Object.assign(button.style, { left: `${50 + 48 * right}%`, top: `${50 - 52 * front}%` });
    });
    $("head").replaceChildren(...this.buttons.filter((_, channel) => onHead(channel)));
    $("others").replaceChildren(...this.buttons.filter((_, channel) => !onHead(channel)));
    const longest = Math.max(0, ...labels.filter((_, channel) => !onHead(channel)).map(({ length }) => length));
    $("others").style.setProperty("--label", `${longest + 1}ch`);
    $("head").hidden = !$("head").children.length;
    $("channels").classList.toggle("many", names.length > 8);
    $("channels").classList.toggle("dense", known > 21);
    this.outline();
  }

  // The channels to draw: on a large cap from front to back, and then from left to right.
  get shown() {
    const { picked, places } = this;
    const byPlace = places.length > SMALL_CAP && picked.every((channel) => places[channel]);
    if (!byPlace) return [...picked].sort((a, b) => a - b);
    return [...picked].sort((a, b) => places[b][1] - places[a][1] || places[a][0] - places[b][0]);
  }

  toggle(channel) {
    const others = this.picked.filter((other) => other !== channel);
    if (!others.length) return;
    this.picked = this.picked.includes(channel) ? others : [...others, channel].slice(-MAX_DRAWN);
    remember(this.key, this.picked);
    this.outline();
    this.changed();
  }

  outline() {
    this.buttons.forEach((button, i) => button.setAttribute("aria-pressed", this.picked.includes(i)));
  }

  // The buttons show the electrodes alone. Artifacts come and go, and belong to the traces.
  update(status) {
    const all = verdicts(status);
    this.buttons.forEach((button, channel) => describe(button, all[channel])); // a reference has none
    this.faults = all.map(({ verdict, fault }) => (fault ? verdict : ""));
    const labelsByAdvice = new Map();
    for (const found of all.filter(({ advice }) => advice).sort(byGravity)) {
      let entry = found.label;
      if (found.bridged_to) entry += ` (with ${all.find(({ name }) => name === found.bridged_to).label})`;
      if (status.refs?.includes(found.name)) entry += " (reference)";
      const advice = `${found.verdict}. ${found.advice}`;
      labelsByAdvice.set(advice, [...(labelsByAdvice.get(advice) ?? []), entry]);
    }
    const lines = [...labelsByAdvice].map(([advice, labels]) => `${labels.join(", ")}: ${advice}`);
    if (status.cap_advice) lines.unshift(status.cap_advice);
    if (this.listed === lines.join("\n")) return;
    this.listed = lines.join("\n");
    $("faults").replaceChildren(...lines.map((textContent) => element("li", { textContent })));
    showKey(all);
  }
}

// The key to the colours also names each fault's electrodes, since the advice below it may need scrolling.
function showKey(all) {
  const items = [...GRAVEST_FIRST, "ok"].flatMap((verdict) => {
    const labels = all.filter((found) => found.verdict === verdict && found.advice).map(({ label }) => label);
    if (verdict === "faulty" && !labels.length) return [];
    const item = element("li", { textContent: labels.length ? `${verdict}: ${listing(labels)}` : verdict });
    item.dataset.state = verdict;
    item.classList.toggle("found", labels.length > 0);
    return [item];
  });
  $("key").replaceChildren(...items);
}

function describe(button, found) {
  let title = `${found.name}: ${found.verdict}`;
  if ("size_uv" in found) title += `\nsize ${found.size_uv} µV, hum ${found.hum_uv} µV, noise ${found.noise_uv} µV`;
  if (button.title !== title) button.title = title;
  if (button.dataset.state !== found.verdict) button.dataset.state = found.verdict;
}

function listing(names) {
  const shown = names.slice(0, MAX_NAMED).join(", ");
  return names.length > MAX_NAMED ? `${shown} and ${names.length - MAX_NAMED} more` : shown;
}

// The channels nearest the usual places, left and right. Where the places are not known, neighbours in
// the list, since most caps number left and right in turn.
function firstDrawn(names, places) {
  const all = names.map((_, channel) => channel);
  if (names.length <= SMALL_CAP) return all;
  const placed = all.filter((channel) => places[channel]);
  const left = placed.filter((channel) => places[channel][0] < -0.01);
  const right = placed.filter((channel) => places[channel][0] > 0.01);
  if (Math.min(left.length, right.length) < PAIRS) {
    const odd = all.filter((channel) => channel % 2 === 1);
    const spread = USUAL.map((_, i) => odd[Math.round((i * (odd.length - 1)) / (PAIRS - 1))]);
    return spread.flatMap((channel) => [channel - 1, channel]);
  }
  const takeNearest = (side, x, y) => {
    const distance = (channel) => Math.hypot(places[channel][0] - x, places[channel][1] - y);
    return side.sort((a, b) => distance(b) - distance(a)).pop();
  };
  return USUAL.flatMap(([x, y]) => [takeNearest(left, -x, y), takeNearest(right, x, y)]);
}
