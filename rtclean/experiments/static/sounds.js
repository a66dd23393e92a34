// Beeps, and a looping background that is made here or read from the protocol's files.
const RATE = 44100, LOOP_S = 10, VOLUME = 0.25;
const tone = (hz, t) => Math.sin(2 * Math.PI * hz * t);
let brown = 0;

function brownNoise() {
  brown = 0.985 * brown + 0.1 * (Math.random() - 0.5);
  return brown;
}

// Each gives one sample, from the time in seconds and the ear, 0 or 1.
const MADE = {
  waves: (t) => brownNoise() * (1.6 + tone(0.2, t)),
  drill: (t) => (tone(0.4, t) + tone(0.7, t) > -0.4 ? 0.5 * (((t * 310) % 1) - 0.5) + 0.3 * (Math.random() - 0.5) : 0),
  binaural: (t, ear) => 0.5 * tone(200 + 14 * ear, t),
  pulsed: (t) => 0.3 * (1 + tone(14, t)) * tone(400, t),
};
const buffers = new Map();
let context, playing = { name: "none" };

// Call it on a click, before which a browser plays nothing. `files` maps each name to its route.
export async function prepare(names, files) {
  context ??= new AudioContext();
  for (const name of names.filter((name) => name !== "none" && !buffers.has(name))) {
    if (Object.hasOwn(files, name)) {
      buffers.set(name, await context.decodeAudioData(await (await fetch(files[name])).arrayBuffer()));
      continue;
    }
    const buffer = context.createBuffer(2, RATE * LOOP_S, RATE);
    for (const ear of [0, 1]) buffer.getChannelData(ear).forEach((_, i, x) => (x[i] = MADE[name](i / RATE, ear)));
    buffers.set(name, buffer);
  }
}

function output() {
  const gain = new GainNode(context, { gain: VOLUME });
  gain.connect(context.destination);
  return gain;
}

export function background(name = "none") {
  if (name === playing.name) return;
  playing.source?.stop();
  playing = { name };
  if (name === "none") return;
  playing.source = new AudioBufferSourceNode(context, { buffer: buffers.get(name), loop: true });
  playing.source.connect(output());
  playing.source.start();
}

export function signal(name) {
  const [frequency, seconds] = name === "chime" ? [660, 1.8] : [1000, 0.2];
  const gain = output(), oscillator = new OscillatorNode(context, { frequency });
  gain.gain.setTargetAtTime(0, context.currentTime + seconds / 4, seconds / 5);
  oscillator.connect(gain);
  oscillator.start();
  oscillator.stop(context.currentTime + seconds);
}
