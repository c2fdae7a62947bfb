// Sizes, counts and times for people.

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 5);
  return power
    ? `${(bytes / 1024 ** power).toFixed(1)}\u00a0${"KMGTP"[power - 1]}iB`
    : `${bytes} B`;
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {string | null} time */
export function when(time) {
  const date = new Date(time ?? "");
  return isNaN(date.getTime())
    ? ""
    : date.toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

/**
 * @param {string | null} time
 * @param {string} otherwise
 */
export function relative(time, otherwise) {
  if (!time) return otherwise;
  const minutes = (Date.parse(time) - Date.now()) / 60000;
  const words = new Intl.RelativeTimeFormat("en");
  if (Math.abs(minutes) < 1) return minutes > 0 ? "in a moment" : "just now";
  if (Math.abs(minutes) < 90)
    return words.format(Math.round(minutes), "minute");
  if (Math.abs(minutes) < 2160)
    return words.format(Math.round(minutes / 60), "hour");
  return words.format(Math.round(minutes / 1440), "day");
}
