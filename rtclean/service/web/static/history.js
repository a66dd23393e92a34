// The last seconds of signal, as /page/signal sends them.

export const SECONDS = 10;
export const FAULTY = 255;
export const ARTIFACT = 50; // of 254: a fifth of the power was removed

export class History {
  constructor(width) {
    this.width = width;
    this.since = 0;
    this.rate = 0;
    this.stamps = new Float64Array(0);
    this.raw = new Float32Array(0); // rows of `width` values, like the next two
    this.cleaned = new Float32Array(0);
    this.removed = new Uint8Array(0);
  }

  get length() {
    return this.stamps.length;
  }

  // `buffer` is laid out as pack_signal in site.py describes. Returns whether it held anything new.
  add(buffer) {
    const [since, rows, rate] = new Float64Array(buffer, 0, 3);
    const values = rows * this.width;
    const start = 24 + 8 * rows;
    if (buffer.byteLength !== start + 9 * values) return false; // a restarted service with other channels
    Object.assign(this, { since, rate });
    if (!rows) return false;
    const maxRows = Math.round(SECONDS * rate);
    const maxValues = maxRows * this.width;
    this.stamps = latest(this.stamps, new Float64Array(buffer, 24, rows), maxRows);
    this.raw = latest(this.raw, new Float32Array(buffer, start, values), maxValues);
    this.cleaned = latest(this.cleaned, new Float32Array(buffer, start + 4 * values, values), maxValues);
    this.removed = latest(this.removed, new Uint8Array(buffer, start + 8 * values, values), maxValues);
    return true;
  }

  column(field, channel) {
    const from = this[field];
    const out = new Float32Array(this.length);
    for (let i = 0; i < out.length; i++) out[i] = from[i * this.width + channel];
    return out;
  }
}

function latest(old, added, maxLength) {
  const fresh = added.subarray(Math.max(0, added.length - maxLength));
  const kept = old.subarray(Math.max(0, old.length + fresh.length - maxLength));
  const both = new old.constructor(kept.length + fresh.length);
  both.set(kept);
  both.set(fresh, kept.length);
  return both;
}
