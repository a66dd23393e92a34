// A button for each channel, which shows its state and chooses whether it is drawn.

import { $ } from "./status.js";

const AT_FIRST = 8;
const MOST_DRAWN = 16;
const MOST_ON_HEAD = 80; // more would cover each other

const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

export class Channels {
  // `places` has [right, front] from -1 to 1 for each name, or null where it is not known.
  constructor(names, places, changed) {
    Object.assign(this, { names, changed, picked: firstDrawn(names, places), listed: "" });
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
    return [...this.picked].sort((a, b) => a - b);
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

  // The electrode check's verdict comes first. A fault shows as "faulty" until the check has named it.
  update(history, status) {
    const judged = new Map(Object.entries(status.channels));
    const faulty = new Set(status.faulty_channels);
    const counts = new Map([["ok", 0], ["artifact", 0]]);
    const faults = new Map();
    [...this.names, ...(status.refs ?? [])].forEach((name, channel) => {
      const found = judged.get(name);
      const button = this.buttons[channel];
      let state = found?.verdict ?? "ok";
      if (state === "ok" && faulty.has(name)) state = "faulty";
      if (state !== "ok") {
        const words = `${state}. ${found?.advice ?? ""}`;
        const partner = found?.bridged_to ? ` (with ${found.bridged_to})` : "";
        faults.set(words, [...(faults.get(words) ?? []), name + partner + (button ? "" : " (reference)")]);
      } else if (!button) return;
      else if (history.hasArtifact(channel)) state = "artifact";
      counts.set(state, (counts.get(state) ?? 0) + 1);
      if (!button) return;
      const figures = found ? `\nsize ${found.size_uv} µV, hum ${found.hum_uv} µV, noise ${found.noise_uv} µV` : "";
      if (button.dataset.state !== state) button.dataset.state = state;
      if (button.title !== `${name}: ${state}${figures}`) button.title = `${name}: ${state}${figures}`;
    });
    const parts = [...counts].map(([state, n]) => `${n} ${state}`);
    $("channel-summary").textContent = [...parts, ...(judged.size ? [] : ["checking contact"])].join(" · ");
    this.list([status.cap_advice, ...[...faults].map(([words, names]) => `${names.join(", ")}: ${words}`)]);
  }

  list(lines) {
    if (this.listed === (this.listed = lines.join("\n"))) return;
    $("faults").replaceChildren(...lines.filter(Boolean).map((textContent) => element("li", { textContent })));
  }
}

// Spread over the cap, and taken from the left and the right in turn where the places are known.
function firstDrawn(names, places) {
  const all = names.map((_, channel) => channel);
  if (names.length <= 14) return all;
  const spread = (some, n) => Array.from({ length: n }, (_, i) => some[Math.floor((i * some.length) / n)]);
  const sides = [-1, 1].map((side) => all.filter((channel) => side * places[channel]?.[0] > 0.01));
  if (sides.some((side) => side.length < AT_FIRST / 2)) return spread(all, AT_FIRST);
  return sides.flatMap((side) => spread(side, AT_FIRST / 2));
}
