// A button for each channel, which shows its state and chooses whether it is drawn.

import { isFault, verdicts } from "./standing.js";
import { $ } from "./status.js";

const USUAL = [[0.25, 0.76], [0.4, 0], [0.8, 0], [0.25, -0.76]]; // Fp2, C4, T8 and O2
const PAIRS = USUAL.length;
const MOST_NAMED = 6;
const MOST_DRAWN = 16;
const MOST_ON_HEAD = 80; // more would cover each other

const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

export class Channels {
  // `places` has [right, front] from -1 to 1 for each name, or null where it is not known.
  constructor(names, places, changed) {
    Object.assign(this, { names, places, changed, picked: firstDrawn(names, places), faults: [] });
    this.buttons = names.map((name, channel) => {
      const button = element("button", { type: "button", textContent: name });
      button.addEventListener("click", () => this.toggle(channel));
      return button;
    });
    const known = places.filter(Boolean).length;
    const onHead = (channel) => 2 * known > names.length && known <= MOST_ON_HEAD && places[channel];
    this.buttons.forEach((button, channel) => {
      if (!onHead(channel)) return;
      const [right, front] = places[channel];
      Object.assign(button.style, { left: `${50 + 48 * right}%`, top: `${50 - 52 * front}%` });
    });
    $("head").replaceChildren(...this.buttons.filter((_, channel) => onHead(channel)));
    $("others").replaceChildren(...this.buttons.filter((_, channel) => !onHead(channel)));
    $("head").hidden = !$("head").children.length;
    $("channels").classList.toggle("many", names.length > 8);
    $("channels").classList.toggle("dense", known > 21);
    this.outline();
  }

  get shown() {
    const { picked, places } = this;
    if (places.length <= 14 || !picked.every((channel) => places[channel])) return [...picked].sort((a, b) => a - b);
    return [...picked].sort((a, b) => places[b][1] - places[a][1] || places[a][0] - places[b][0]);
  }

  toggle(channel) {
    const others = this.picked.filter((other) => other !== channel);
    if (!others.length) return;
    this.picked = this.picked.includes(channel) ? others : [...others, channel].slice(-MOST_DRAWN);
    this.outline();
    this.changed();
  }

  outline() {
    this.buttons.forEach((button, channel) => button.setAttribute("aria-pressed", this.picked.includes(channel)));
  }

  // The buttons show the electrodes alone. Artifacts come and go, and belong to the traces.
  update(status) {
    const faults = new Map();
    this.faults = [];
    [...verdicts(status)].forEach(([name, found], channel) => {
      const { verdict } = found;
      const button = this.buttons[channel];
      if (isFault(verdict)) {
        const words = `${verdict}. ${found.advice || "Not a number, railed or flat."}`;
        const partner = found.bridged_to ? ` (with ${found.bridged_to})` : "";
        faults.set(words, [...(faults.get(words) ?? []), name + partner + (button ? "" : " (reference)")]);
        this.faults[channel] = verdict;
      }
      if (!button) return;
      const figures = "size_uv" in found ? `\nsize ${found.size_uv} µV, hum ${found.hum_uv} µV, noise ${found.noise_uv} µV` : "";
      button.dataset.state = verdict;
      if (button.title !== `${name}: ${verdict}${figures}`) button.title = `${name}: ${verdict}${figures}`;
    });
    const listing = (names) => names.slice(0, MOST_NAMED).join(", ") + (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");
    this.list([status.cap_advice, ...[...faults].map(([words, names]) => `${listing(names)}: ${words}`)]);
  }

  list(lines) {
    if (this.listed === (this.listed = lines.join("\n"))) return;
    $("faults").replaceChildren(...lines.filter(Boolean).map((textContent) => element("li", { textContent })));
  }
}

// The channels nearest the usual places, left and right. Where the places are not known, neighbours in
// the list, since most caps number left and right in turn.
function firstDrawn(names, places) {
  const all = names.map((_, channel) => channel);
  if (names.length <= 14) return all;
  const spread = (some) => Array.from({ length: PAIRS }, (_, i) => some[Math.round((i * (some.length - 1)) / (PAIRS - 1))]);
  const [left, right] = [-1, 1].map((side) => all.filter((channel) => side * places[channel]?.[0] > 0.01));
  if (Math.min(left.length, right.length) < PAIRS) {
    return spread(all.filter((channel) => channel % 2)).flatMap((channel) => [channel - 1, channel]);
  }
  const take = (side, x, y) => {
    const away = (channel) => Math.hypot(places[channel][0] - x, places[channel][1] - y);
    return side.sort((a, b) => away(b) - away(a)).pop();
  };
  return USUAL.flatMap(([x, y]) => [take(left, -x, y), take(right, x, y)]);
}
