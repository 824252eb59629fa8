// Draws each canvas from its `data-plot`. The page puts the plot library before this, in the same module.

const STRIP_SHADES = { 1: 0.4, 2: 0.7, 3: 1 };
const STRIP_PAINTS = {};
for (const [shade, opacity] of Object.entries(STRIP_SHADES)) {
  STRIP_PAINTS[shade] = ["repaired", opacity];
  STRIP_PAINTS["abc"[shade - 1]] = ["down", opacity];
}

const numbers = (line) => line.map((value) => value ?? NaN);

const PAINTERS = {
  strip: (canvas, { marks }) => drawStrip(canvas, marks, (mark) => STRIP_PAINTS[mark]),
  curves: (canvas, chart) => drawCurves(canvas, chart),
  trace(canvas, { lines, ...view }, across) {
    const samples = Object.fromEntries(Object.entries(lines).map(([name, line]) => [name, numbers(line)]));
    const pointer = across === null ? null : Math.floor(across * samples.measured.length);
    drawTrace(canvas, samples, { ...view, pointer, labelled: true });
    const when = pointer === null ? "" : utc((view.firstSlot + pointer) / view.rate, 3);
    canvas.nextSibling.textContent = when && `${when} · ${reading(samples, pointer, view)}`;
  },
};

function paint(canvas, across = null) {
  const { kind, ...plot } = JSON.parse(canvas.dataset.plot);
  if (canvas.checkVisibility?.() ?? true) PAINTERS[kind](canvas, plot, across);
}

const canvases = [...document.querySelectorAll("canvas")];
const paintAll = () => canvases.forEach((canvas) => paint(canvas));
const resized = new ResizeObserver((entries) => entries.forEach(({ target }) => paint(target)));
for (const canvas of canvases) {
  resized.observe(canvas);
  followPointer(canvas, (event) => paint(canvas, event && shareAcross(event)));
}

// Paper cannot be unfolded, so everything is open while the page is printed.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((details) => (details.open = true));
  paintAll();
});
addEventListener("afterprint", () => folded.forEach((details) => (details.open = false)));
addEventListener("toggle", paintAll, true);
matchMedia("(prefers-color-scheme: dark)").onchange = () => {
  forgetColours();
  paintAll();
};
