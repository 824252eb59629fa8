// The plots of the dashboard and the reports, on a canvas. A report embeds this file, so it must import nothing.
//
// Colours are CSS variables of the page: rule, quiet, measured, repaired, band, hole, down and withheld.
// A missing value is NaN. Times are slots, counted from the Unix epoch.

const LEFT = 62;
const AXIS = 18;
const MARGIN = 6;
const BAND_REACH = 1; // the axis stretches to show a band, but by no more than this many times the range of the values
const MAX_DECADES = 5; // one diverging curve would otherwise flatten all the others

const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`));
  return colours.get(name);
}

export const forgetColours = () => colours.clear();

/** A cleared drawing context that works in CSS pixels, with the canvas's width and height. */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = '11px system-ui, "Liberation Sans", sans-serif';
  pen.textBaseline = "middle";
  return { pen, width, height };
}

/** The time of day. */
export const utc = (seconds, decimals = 0) =>
  new Date(Math.round(seconds * 1000)).toISOString().slice(11, decimals ? 20 + decimals : 19);

/** How far along a trace's time axis a pointer is, from 0 up to 1; null if it is beside the plot. */
export function shareAcross({ offsetX, target }) {
  const share = (offsetX - LEFT) / (target.clientWidth - LEFT);
  return share >= 0 && share < 1 ? share : null;
}

/** Tell `point` of each move or tap, and give it null when a mouse leaves. What a finger chose stays. */
export function followPointer(canvas, point) {
  canvas.onpointermove = canvas.onpointerdown = (event) => void point(event);
  canvas.onpointerleave = (event) => void (event.pointerType === "mouse" && point(null));
}

/** A trace's values at one index, in words. */
export function reading({ measured, estimate, bound, withheld }, at, { unit, decimals }) {
  const parts = Number.isFinite(measured[at]) ? [measured[at].toFixed(decimals) + unit] : [];
  if (Number.isFinite(estimate[at])) {
    const spread = Number.isFinite(bound[at]) ? ` ± ${bound[at].toFixed(decimals)}` : "";
    parts.push(`estimate ${estimate[at].toFixed(decimals)}${spread}${unit}`);
    if (Number.isFinite(withheld?.[at])) parts.push(`withheld ${withheld[at].toFixed(decimals)}`);
  }
  return parts.join(", ") || "–";
}

const decimalsFor = (step) => Math.max(0, -Math.floor(Math.log10(step) + 1e-9));

function niceStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

function limits({ measured, estimate, bound, withheld = [] }, smallest) {
  const values = [...measured, ...estimate, ...withheld].filter(Number.isFinite);
  if (!values.length) return null;
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const range = Math.max(most - least, smallest, Math.abs(most) * 1e-5);
  let [low, high] = [(least + most - range) / 2, (least + most + range) / 2];
  estimate.forEach((value, k) => {
    const reach = Math.min(bound[k], BAND_REACH * range);
    if (reach > 0) [low, high] = [Math.min(low, value - reach), Math.max(high, value + reach)];
  });
  return [low, high];
}

/** The first and last index of each run for which `test` holds. */
function* runs(length, test) {
  for (let k = 0; k < length; k++) {
    if (!test(k)) continue;
    const first = k;
    while (k + 1 < length && test(k + 1)) k++;
    yield [first, k];
  }
}

function drawLevel(pen, width, at, text) {
  pen.fillStyle = colour("rule");
  pen.fillRect(LEFT, Math.round(at), width - LEFT, 1);
  Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "right" });
  pen.fillText(text, LEFT - 7, at);
}

function drawValueAxis(pen, width, [low, high], y, tall, label) {
  const step = niceStep((high - low) / Math.max(2, tall / 22));
  for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
    drawLevel(pen, width, y(tick * step), label(tick * step).toFixed(decimalsFor(step)));
  }
}

function drawTimeAxis(pen, width, floor, { firstSlot, rate, labelled }, x, length) {
  const step = niceStep(Math.max(0.001, (length / rate) * (80 / (width - LEFT))));
  pen.textAlign = "center";
  for (let tick = Math.ceil(firstSlot / rate / step); tick * step * rate < firstSlot + length; tick++) {
    const at = Math.round(x(tick * step * rate - firstSlot));
    pen.fillStyle = colour("rule");
    pen.fillRect(at, 0, 1, floor);
    pen.fillStyle = colour("quiet");
    if (labelled && at < width - 36) pen.fillText(utc(tick * step, decimalsFor(step)), at, floor + AXIS / 2 + 2);
  }
}

function drawLine(pen, values, x, y, name) {
  pen.beginPath();
  for (const [first, last] of runs(values.length, (k) => !Number.isNaN(values[k]))) {
    pen.moveTo(x(first) - (first === last), y(values[first]));
    for (let k = first; k <= last; k++) pen.lineTo(x(k), y(values[k]));
  }
  pen.strokeStyle = colour(name);
  pen.stroke();
}

function drawEstimates(pen, { measured, estimate, bound }, x, y) {
  const [band, line, dots] = [new Path2D(), new Path2D(), new Path2D()];
  const half = Math.max(1.5, (x(1) - x(0)) / 2);
  const radius = Math.min(2.2, half);
  for (const [first, last] of runs(estimate.length, (k) => !Number.isNaN(estimate[k]))) {
    const edge = (k, side, shift = 0) => [x(k) + shift, y(estimate[k] + side * (bound[k] || 0))];
    band.moveTo(...edge(first, 1, -half));
    for (let k = first; k <= last; k++) band.lineTo(...edge(k, 1));
    band.lineTo(...edge(last, 1, half));
    band.lineTo(...edge(last, -1, half));
    for (let k = last; k >= first; k--) band.lineTo(...edge(k, -1));
    band.lineTo(...edge(first, -1, -half));
    line.moveTo(...(Number.isFinite(measured[first - 1]) ? [x(first - 1), y(measured[first - 1])] : edge(first, 0)));
    for (let k = first; k <= last; k++) {
      line.lineTo(...edge(k, 0));
      dots.rect(x(k) - radius, y(estimate[k]) - radius, 2 * radius, 2 * radius);
    }
    if (Number.isFinite(measured[last + 1])) line.lineTo(x(last + 1), y(measured[last + 1]));
  }
  pen.fillStyle = colour("band");
  pen.fill(band);
  pen.fillStyle = pen.strokeStyle = colour("repaired");
  pen.setLineDash([2, 2]);
  pen.stroke(line);
  pen.setLineDash([]);
  pen.fill(dots);
}

/**
 * One quantity against time: measurements as a line, estimates as dots on a dashed line inside their band.
 *
 * `lines` has an array each of measured, estimate and bound, and may have one of withheld measurements.
 * `view` has firstSlot and rate; labelled, to print the times; smallest, the least range of the value axis;
 * label, which may map a tick to what is printed; and pointer, the index to mark, or null.
 */
export function drawTrace(canvas, lines, view) {
  const { pen, width, height } = surface(canvas);
  const floor = height - (view.labelled ? AXIS : 0);
  const { length } = lines.measured;
  const x = (k) => LEFT + ((k + 0.5) * (width - LEFT)) / length;
  const range = limits(lines, view.smallest);
  if (width <= LEFT || floor <= 2 * MARGIN) return;
  if (length) drawTimeAxis(pen, width, floor, view, x, length);
  if (!range) {
    Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "center" });
    pen.fillText("No data", (LEFT + width) / 2, floor / 2);
    return;
  }
  const y = (value) => floor - MARGIN - ((value - range[0]) / (range[1] - range[0])) * (floor - 2 * MARGIN);
  drawValueAxis(pen, width, range, y, floor, view.label ?? ((tick) => tick));

  pen.save();
  pen.beginPath();
  pen.rect(LEFT, 0, width - LEFT, floor);
  pen.clip();
  pen.fillStyle = colour("hole");
  for (const [first, last] of runs(length, (k) => Number.isNaN(lines.measured[k]) && Number.isNaN(lines.estimate[k]))) {
    // What lies before the first sample may only be older than the server remembers.
    if (first > 0) pen.fillRect(x(first - 0.5), 0, x(last + 1) - x(first), floor);
  }
  Object.assign(pen, { lineWidth: 1.3, lineJoin: "bevel" });
  drawLine(pen, lines.measured, x, y, "measured");
  drawEstimates(pen, lines, x, y);
  drawLine(pen, lines.withheld ?? [], x, y, "withheld");
  pen.fillStyle = colour("quiet");
  if (view.pointer !== null) pen.fillRect(Math.round(x(view.pointer)), 0, 1, floor);
  pen.restore();
}

/**
 * Values by category, on a logarithmic axis. Each of `curves` has a colour, a value or null for each of `labels`,
 * and may be dashed. The first is drawn on top. `limit`, unless null, is a level to mark.
 */
export function drawCurves(canvas, { labels, curves, limit }) {
  const { pen, width, height } = surface(canvas);
  const floor = height - AXIS;
  const logarithms = curves.map(({ values }) => values.map((value) => (value > 0 ? Math.log10(value) : NaN)));
  const known = [...logarithms.flat(), Math.log10(limit)].filter(Number.isFinite);
  if (!known.length || width <= LEFT) return;
  const low = Math.min(...known) - 0.15;
  const high = Math.max(Math.min(Math.max(...known), low + MAX_DECADES), Math.log10(limit)) + 0.15;
  const x = (k) => LEFT + ((k + 0.5) * (width - LEFT)) / labels.length;
  const y = (logarithm) => floor - ((logarithm - low) / (high - low)) * (floor - MARGIN);

  for (let power = Math.floor(low); power < high; power++) {
    for (const factor of high - low < 2 ? [1, 2, 5] : [1]) {
      const level = power + Math.log10(factor);
      if (level >= low && level <= high) drawLevel(pen, width, y(level), `${Number(`${factor}e${power}`)}`);
    }
  }
  Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "center" });
  labels.forEach((label, k) => pen.fillText(label, x(k), floor + AXIS / 2 + 2, x(1) - x(0) - 4));
  if (limit !== null) {
    pen.fillStyle = colour("down");
    pen.fillRect(LEFT, Math.round(y(Math.log10(limit))), width - LEFT, 1.5);
  }
  for (let n = curves.length - 1; n >= 0; n--) {
    pen.lineWidth = n ? 1.4 : 2.6;
    pen.setLineDash(curves[n].dashed ? [5, 4] : []);
    drawLine(pen, logarithms[n], x, y, curves[n].colour);
    pen.fillStyle = colour(curves[n].colour);
    logarithms[n].forEach((logarithm, k) => pen.fillRect(x(k) - 2.5, y(logarithm) - 2.5, 5, 5));
  }
}

/**
 * A cell for each character of `marks`. `paint` gives its colour and perhaps an opacity, or nothing to leave it clear.
 * The canvas gets three pixels a cell, of which `filled` are painted, and the page stretches it.
 */
export function drawStrip(canvas, marks, paint, filled = 3) {
  const pen = Object.assign(canvas, { width: 3 * marks.length, height: 1 }).getContext("2d");
  [...marks].forEach((mark, k) => {
    const [name, opacity = 1] = paint(mark) ?? [];
    if (!name) return;
    Object.assign(pen, { fillStyle: colour(name), globalAlpha: opacity });
    pen.fillRect(3 * k, 0, filled, 1);
  });
}
