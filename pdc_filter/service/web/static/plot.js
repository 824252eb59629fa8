// One quantity against time: measurements as a line, estimates as dots on a dashed line inside their band.

import { colour, surface } from "./dom.js";
import { utc } from "./format.js";

export const LEFT = 62;
const AXIS = 18;
const MARGIN = 6;
const BAND_REACH = 1; // the axis stretches to show a band, but by no more than this many times the range of the values

function niceStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

function limits({ measured, estimate, bound }, smallest) {
  const values = [...measured, ...estimate].filter(Number.isFinite);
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

function drawValueAxis(pen, width, [low, high], y, tall, label) {
  const step = niceStep((high - low) / Math.max(2, tall / 22));
  const decimals = Math.max(0, -Math.floor(Math.log10(step)));
  pen.textAlign = "right";
  for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
    pen.fillStyle = colour("rule");
    pen.fillRect(LEFT, Math.round(y(tick * step)), width - LEFT, 1);
    pen.fillStyle = colour("quiet");
    pen.fillText(label(tick * step).toFixed(decimals), LEFT - 7, y(tick * step));
  }
}

function drawTimeAxis(pen, width, floor, { firstSlot, rate, labelled }, x, length) {
  const step = niceStep((length / rate) * (90 / (width - LEFT)));
  pen.textAlign = "center";
  for (let tick = Math.ceil(firstSlot / rate / step); tick * step * rate < firstSlot + length; tick++) {
    const at = Math.round(x(tick * step * rate - firstSlot));
    pen.fillStyle = colour("rule");
    pen.fillRect(at, 0, 1, floor);
    pen.fillStyle = colour("quiet");
    if (labelled && at < width - 30) pen.fillText(utc(tick * step, step < 1 ? 1 : 0), at, floor + AXIS / 2 + 2);
  }
}

function drawMeasured(pen, { measured }, x, y) {
  pen.beginPath();
  for (const [first, last] of runs(measured.length, (k) => !Number.isNaN(measured[k]))) {
    pen.moveTo(x(first) - (first === last), y(measured[first]));
    for (let k = first; k <= last; k++) pen.lineTo(x(k), y(measured[k]));
  }
  pen.strokeStyle = colour("measured");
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
 * `view` has firstSlot and rate; labelled, to print the times; smallest, the least range of the value axis;
 * label, which maps a tick to what is printed; and pointer, the index to mark, or null.
 */
export function drawPlot(canvas, lines, view) {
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
  drawValueAxis(pen, width, range, y, floor, view.label);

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
  drawMeasured(pen, lines, x, y);
  drawEstimates(pen, lines, x, y);
  pen.fillStyle = colour("quiet");
  if (view.pointer !== null) pen.fillRect(Math.round(x(view.pointer)), 0, 1, floor);
  pen.restore();
}
