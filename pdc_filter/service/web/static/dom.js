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
