import { utc } from "./plot.js";

const grouped = new Intl.NumberFormat("en");

export const count = (number, noun) =>
  grouped.format(number) + (noun ? ` ${noun}${number === 1 ? "" : "s"}` : "");

/** Rounded down, so that only a perfect record reads 100%. */
export function percent(value) {
  if (value === null) return "–";
  return value >= 100 ? "100%" : `${(Math.floor(value * 100 + 1e-6) / 100).toFixed(2)}%`;
}

/** Rounded up, so that only a perfect record reads 0%. */
export function loss(value) {
  if (value === null) return "–";
  return value > 0 ? `${(Math.ceil(value * 100 - 1e-6) / 100).toFixed(2)}%` : "0%";
}

export const date = (seconds) => new Date(Math.round(seconds * 1000)).toISOString().slice(0, 10);
export const dated = (seconds, decimals = 0) => `${date(seconds)} ${utc(seconds, decimals)}`;

/** A measured time, from microseconds to days. It is negative if a timestamp is ahead of this machine's clock. */
export function interval(seconds) {
  if (seconds === null) return "–";
  if (seconds < 0) return `-${interval(-seconds)}`;
  if (seconds >= 120) return duration(seconds);
  if (seconds >= 1) return `${seconds.toFixed(1)} s`;
  return `${seconds < 0.01 ? Number((1000 * seconds).toPrecision(2)) : Math.round(1000 * seconds)} ms`;
}

/** `names` are the first few of `total`. */
export function someOf(names, total) {
  if (!names.length) return count(total, "PMU");
  return names.join(", ") + (total > names.length ? ` and ${count(total - names.length)} more` : "");
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export const pmuName = (pmu) => pmu.station || (pmu.idcode === null ? pmu.source : `IDCODE ${pmu.idcode}`);
export const pmuKey = (pmu) => `${pmu.block}/${pmu.idcode}/${pmu.source}`;

/** The bound of a histogram's bucket. The last bucket has none, and comes as the negative of the one before. */
export function latency(bound) {
  if (bound === null) return "–";
  return bound < 0 ? `> ${interval(-bound)}` : `≤ ${interval(bound)}`;
}
