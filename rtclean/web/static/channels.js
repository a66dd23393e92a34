// A button for each channel, which shows its state and chooses whether it is drawn.

import { $ } from "./status.js";

const AT_FIRST = 8;
const MOST_DRAWN = 16;

export class Channels {
  constructor(names, changed) {
    const count = names.length <= 14 ? names.length : AT_FIRST;
    this.names = names;
    this.changed = changed;
    this.picked = Array.from({ length: count }, (_, i) => Math.floor((i * names.length) / count));
    this.buttons = names.map((name, channel) => {
      const button = Object.assign(document.createElement("button"), { type: "button", textContent: name });
      button.addEventListener("click", () => this.toggle(channel));
      return button;
    });
    $("channels").classList.toggle("many", names.length > 8);
    $("channels").replaceChildren(...this.buttons);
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

  update(history, faultyNames) {
    const faulty = new Set(faultyNames);
    const counts = { ok: 0, artifact: 0, faulty: 0 };
    this.names.forEach((name, channel) => {
      const state = faulty.has(name) ? "faulty" : history.hasArtifact(channel) ? "artifact" : "ok";
      const button = this.buttons[channel];
      counts[state]++;
      if (button.dataset.state === state) return;
      button.dataset.state = state;
      button.title = `${name}: ${state}`;
    });
    $("channel-summary").textContent = `${counts.ok} ok · ${counts.artifact} artifact · ${counts.faulty} faulty`;
  }
}
