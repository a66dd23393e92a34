// Draws one step's view. Every text goes in as text, never as markup.
const GAMMA = 2.2;
const stage = document.getElementById("stage");
let parts = {};

export function add(parent, kind, text = "", tag = "div") {
  const element = parent.appendChild(document.createElement(tag));
  return Object.assign(element, { className: kind, textContent: text });
}

// The light is to be sinusoidal, not the pixel's value: that would add harmonics.
function grey(light) {
  const value = Math.round(255 * light ** (1 / GAMMA));
  return `rgb(${value}, ${value}, ${value})`;
}

// Makes a long text smaller, until it takes no more than this share of the screen's height.
function fit(element, share) {
  for (let size = 5.5; element.offsetHeight > share * innerHeight && size > 1; size -= 0.5) {
    element.style.fontSize = `${size}vmin`;
  }
}

function cells(kind, columns, texts, kindOf = () => "") {
  const table = add(stage, `cells ${kind}`);
  table.style.setProperty("--columns", columns);
  table.style.setProperty("--rows", Math.ceil(texts.length / columns));
  return texts.map((text, i) => add(table, kindOf(i, text), text));
}

export function draw(view, contrast = 1) {
  stage.replaceChildren();
  parts = {};
  const sign = view.sign && view.sign !== "none";
  if (view.heading) add(stage, "heading", view.heading);
  if (view.text && sign) fit(add(stage, "text above", view.text), 0.34);
  else if (view.text) fit(add(stage, "text", view.text), view.puzzle || view.letter ? 0.16 : 0.6);
  if (sign) add(stage, `sign ${view.sign}`);
  if (view.letter) add(stage, "letter", view.letter);
  if (view.count) {
    add(stage, "progress").style.setProperty("--done", `${100 * view.progress}%`);
    add(stage, "count", view.count);
  }
  if (view.puzzle) {
    add(stage, "words", view.words.join(" "));
    cells("puzzle", view.puzzle.length, [...view.puzzle.join("")]);
  }
  if (view.targets) {
    const count = view.targets.length;
    const columns = count < 4 ? count : Math.ceil(Math.sqrt(count));
    const kindOf = (i) => (i === view.cued && !view.outcome ? "target cued" : "target");
    parts.targets = cells("targets", columns, view.targets.map(() => ""), kindOf);
  }
  if (view.goal) {
    for (const side of ["up", "down"]) add(stage, side === view.goal ? `goal on ${side}` : `goal ${side}`);
    add(stage, `hint ${view.goal}`, view.hint);
    parts.ball = add(stage, "ball");
    parts.verdict = add(stage, "text");
  }
  if (view.tally) parts.tally = add(stage, "tally");
  if (view.grid) {
    const lines = add(stage, "lines");
    const copy = add(lines, "");
    const columns = [...view.grid[0]].length;
    const from = Math.max(0, view.at - 12);
    [...view.copy].slice(from, from + 24).forEach((s, i) => add(copy, "", s, i + from === view.at ? "b" : "span"));
    parts.typed = add(lines, "typed");
    const lit = (i) => Math.floor(i / columns) + 1 === view.row || (i % columns) + 1 === view.column;
    stage.style.setProperty("--lit", grey(0.06 + 0.94 * contrast));
    cells("grid", columns, [...view.grid.join("")], (i, symbol) => {
      if (lit(i)) return "lit";
      return symbol === view.cued ? "cued" : "";
    });
  }
}

// For every frame. `seconds` have passed since the flicker began; `share` is of the step.
export function animate(view, seconds, share, contrast, live) {
  parts.targets?.forEach((target, i) => {
    const wave = view.flicker ? Math.sin(2 * Math.PI * view.targets[i] * seconds) : 0;
    target.style.background = grey((1 + contrast * wave) / 2);
    const chosen = view.outcome && Math.abs(Number(live.choice ?? NaN) - view.targets[i]) < 1e-3;
    if (chosen) target.classList.add(live.hit ? "hit" : "miss");
  });
  if (parts.ball) {
    const atRest = view.outcome ? 1 : 0;
    parts.ball.style.left = `${8 + 84 * (view.rolling ? share : atRest)}vw`;
    parts.ball.style.top = `${50 - 42 * (live.height ?? 0)}vh`;
    if (view.outcome) write(parts.verdict, live.verdict);
  }
  if (parts.tally) write(parts.tally, live.tally);
  if (parts.typed) write(parts.typed, [...(live.typed ?? "")].slice(Math.max(0, view.at - 12)).join(""));
}

// Setting the same text again would have the page laid out on every frame.
export function write(element, text = "") {
  if (element.textContent !== text) element.textContent = text;
}
