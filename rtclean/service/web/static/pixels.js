// Draws thin lines pixel by pixel. Without a GPU, the canvas's own lines take most of a core for the traces.

export class Pixels {
  constructor(width, height) {
    this.canvas = Object.assign(document.createElement("canvas"), { width, height });
    this.image = new ImageData(width, height);
    this.values = new Uint32Array(this.image.data.buffer); // row by row
  }

  clear() {
    this.values.fill(0);
  }

  // `xs` rise, and `ys` count down from the top. A NaN in `ys` leaves a gap. `hex` is such as "#0b57b0".
  line(xs, ys, hex) {
    const { values } = this;
    const { width } = this.image;
    const bytes = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
    const [colour] = new Uint32Array(Uint8Array.of(...bytes, 255).buffer);
    for (let i = 1; i < xs.length; i++) {
      if (xs[i - 1] < 0) continue;
      const across = xs[i] - xs[i - 1];
      const down = ys[i] - ys[i - 1];
      const steps = Math.ceil(Math.max(across, Math.abs(down)));
      for (let step = 1; step <= steps; step++) {
        const x = Math.floor(xs[i - 1] + (across * step) / steps);
        const y = Math.floor(ys[i - 1] + (down * step) / steps);
        values[y * width + x] = colour;
      }
    }
  }

  // Stretches the picture over `box` of another canvas.
  show(ctx, box) {
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    ctx.drawImage(this.canvas, box.left, box.top, box.width, box.height);
  }
}
