// Sizes, counts and times for people.

const MINUTE_MS = 60_000;
const HOUR_MINUTES = 60;
const DAY_MINUTES = 24 * HOUR_MINUTES;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 5);
  if (!power) {
    return `${bytes} B`;
  }
  const number = (bytes / 1024 ** power).toFixed(1);
  const prefix = "KMGTP"[power - 1];
  return `${number}\u00a0${prefix}iB`;
}

/**
 * A number with its noun, such as "1 file" or "2 files".
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * The date and the time of day, or nothing if `time` is not one.
 * @param {string | null} time
 */
export function when(time) {
  const date = new Date(time ?? "");
  if (isNaN(date.getTime())) {
    return "";
  }
  return date.toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

/**
 * How far a time is from now, such as "3 hours ago".
 * @param {string | null} time
 * @param {string} otherwise What to say if there is no time.
 */
export function relative(time, otherwise) {
  if (!time) {
    return otherwise;
  }
  const minutes = (Date.parse(time) - Date.now()) / MINUTE_MS;
  const distance = Math.abs(minutes);
  const words = new Intl.RelativeTimeFormat("en");
  if (distance < 1) {
    return minutes > 0 ? "in a moment" : "just now";
  }
  if (distance < 1.5 * HOUR_MINUTES) {
    return words.format(Math.round(minutes), "minute");
  }
  if (distance < 1.5 * DAY_MINUTES) {
    return words.format(Math.round(minutes / HOUR_MINUTES), "hour");
  }
  return words.format(Math.round(minutes / DAY_MINUTES), "day");
}
