const grouped = new Intl.NumberFormat("en");

export const count = (number, noun) =>
  grouped.format(number) + (noun ? ` ${noun}${number === 1 ? "" : "s"}` : "");

/** Rounded down, so that only a perfect record reads 100%. */
export function percent(value) {
  if (value === null) return "–";
  return value >= 100 ? "100%" : `${(Math.floor(value * 100 + 1e-6) / 100).toFixed(2)}%`;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export const pmuName = (pmu) => pmu.station || (pmu.idcode === null ? pmu.source : `IDCODE ${pmu.idcode}`);
export const pmuKey = (pmu) => `${pmu.block}/${pmu.idcode}/${pmu.source}`;
