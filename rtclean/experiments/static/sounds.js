// Beeps, and a looping background that is made here or read from the protocol's files.
const RATE = 44100, LOOP_S = 10, VOLUME = 0.25, START_MS = 3000;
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

// Gives the files that this browser cannot play. `files` maps each name to its route.
export async function load(names, files) {
  const unplayable = [];
  for (const name of names) {
    if (!Object.hasOwn(files, name)) {
      const buffer = new AudioBuffer({ numberOfChannels: 2, length: RATE * LOOP_S, sampleRate: RATE });
      for (const ear of [0, 1]) buffer.getChannelData(ear).forEach((_, i, x) => (x[i] = MADE[name](i / RATE, ear)));
      buffers.set(name, buffer);
      continue;
    }
    try {
      const bytes = await (await fetch(files[name])).arrayBuffer();
      buffers.set(name, await new OfflineAudioContext(2, 1, RATE).decodeAudioData(bytes)); // needs no click
    } catch {
      unplayable.push(name);
    }
  }
  return unplayable;
}

// Call it on a click, before which a browser plays nothing. Gives whether sound is running.
export async function start(onStop) {
  context ??= new AudioContext();
  // Where sound is forbidden or there is no device, `resume` never answers.
  await Promise.race([context.resume().catch(() => {}), new Promise((resolve) => setTimeout(resolve, START_MS))]);
  context.onstatechange = () => context.state === "running" || onStop();
  return context.state === "running";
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
  if (context?.state !== "running") return; // or it would sound whenever sound came back
  const [frequency, seconds] = name === "chime" ? [660, 1.8] : [1000, 0.2];
  const gain = output(), oscillator = new OscillatorNode(context, { frequency });
  gain.gain.setTargetAtTime(0, context.currentTime + seconds / 4, seconds / 5);
  oscillator.connect(gain);
  oscillator.start();
  oscillator.stop(context.currentTime + seconds);
}
