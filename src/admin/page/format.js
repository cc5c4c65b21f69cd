// Numbers and names as people read them. What is not known is a dash.

const known = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = known((value) => value.toLocaleString("en"));
export const milliseconds = known((value) => `${value.toFixed(value < 10 ? 1 : 0)} ms`);
export const times = known((value) => `${value.toFixed(2)}×`);

export const rate = known((value) => {
  if (value === 0) return "0";
  if (value < 0.1) return "<0.1";
  return value < 10 ? value.toFixed(1) : compact.format(Math.round(value));
});

/** Only all of something is 100%. */
export const percent = known((share) =>
  share >= 1 ? "100%" : `${Math.min(share * 100, 99.9).toFixed(1)}%`,
);

export const bytes = known((value) => {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), units.length - 1);
  const scaled = value / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 10 ? 1 : 0)} ${units[power]}`;
});

export const duration = known((seconds) => {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
});

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** Cut in the middle, since the names of one cluster tend to differ at their ends. */
export function short(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  const tail = Math.floor(most / 2);
  return [...letters.slice(0, most - tail - 1), "…", ...letters.slice(-tail)].join("");
}

export function some(names) {
  const rest = names.length > 5 ? ` and ${names.length - 5} more` : "";
  return names.slice(0, 5).join(", ") + rest;
}
