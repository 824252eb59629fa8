// Text only ever enters the page through `textContent`, so a name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** Touch a node only when it changes: most of the page stays the same from one second to the next. */
export function put(node, text, className = node.className) {
  if (text !== null && node.textContent !== text) node.textContent = text;
  if (node.className !== className) node.className = className;
}

/** For text that may be cut short: pointing at it shows the whole. */
export function putWithTitle(node, text) {
  if (node.title !== text) node.title = text;
  put(node, text);
}

/** Give `parent` exactly `count` children, keeping those it has. */
export function resize(parent, count, make) {
  while (parent.children.length > count) parent.lastChild.remove();
  for (let k = parent.children.length; k < count; k++) parent.append(make(k));
  return parent.children;
}

const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`));
  return colours.get(name);
}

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

const TIMEOUT_MS = 3000;

export async function fetchJson(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw Object.assign(new Error(response.statusText), { status: response.status });
  return response.json();
}

/** Run `step` again and again, one at a time, resting while the tab is out of sight. */
export async function repeat(step, pauseMs) {
  if (!document.hidden) await step().catch(reportError);
  setTimeout(repeat, pauseMs, step, pauseMs);
}
