const MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
const DAY = "(?:mon|tue|wed|thu|fri|sat|sun)"
const LONG_DAY = "(?:mon|tues|wednes|thurs|fri|satur|sun)day"
const MONTH = "(?<month>[a-z]{3})"
const TIME = "(?<hour>\\d\\d):(?<minute>\\d\\d):(?<second>\\d\\d)"

// RFC 9110 §5.6.7. Letter case is forgiven, as RFC 9111 §4.2 asks; nothing else is.
const FORMATS = [
  `${DAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `${LONG_DAY}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `${DAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`
].map((format) => new RegExp(`^${format}$`, "i"))

/** A two-digit year is the latest one that lies at most 50 years ahead. */
const fullYear = (twoDigits: number, now: number): number => {
  const latest = new Date(now).getUTCFullYear() + 50
  return latest - ((latest - twoDigits) % 100)
}

// Every response of one second has the same Date.
let last: { readonly text: string; readonly at: number } | undefined

/** An HTTP date in epoch milliseconds, or undefined if the text is not one. */
export const parseDate = (text: string | undefined, now: number): number | undefined => {
  if (text === undefined) return undefined
  if (text === last?.text) return last.at
  for (const format of FORMATS) {
    const parts = format.exec(text)?.groups
    if (parts === undefined) continue
    const month = MONTHS.indexOf(String(parts.month).toLowerCase())
    const year = parts.year?.length === 2 ? fullYear(Number(parts.year), now) : Number(parts.year)
    const day = Number(parts.day)
    const hour = Number(parts.hour)
    const minute = Number(parts.minute)
    const second = Number(parts.second)
    const midnight = Date.UTC(year, month, day)
    const exists = month >= 0 && year >= 100 && new Date(midnight).getUTCDate() === day
    if (!exists || hour > 23 || minute > 59 || second > 60) return undefined
    const at = midnight + ((hour * 60 + minute) * 60 + second) * 1000
    if (parts.year?.length === 4) last = { text, at }
    return at
  }
  return undefined
}

/** RFC 9111 §1.2.2: whole seconds, capped at 2^31, as milliseconds. */
export const parseDeltaMillis = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), 2 ** 31) * 1000 : undefined
