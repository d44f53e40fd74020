import { parseDate, parseDeltaMillis } from "./dates.js"
import type { Fields } from "./message.js"

/** The code of a proxy's refusal that it would only repeat. */
export const TUNNEL_REFUSED = "ERR_PROXY_TUNNEL_REFUSED"

/** The statuses that say "not now" rather than "no". */
export const isTransientStatus = (status: number): boolean =>
  status === 408 || status === 429 || (status >= 502 && status <= 504)

/** RFC 9110 §10.2.3: the pause that a response asks for, or undefined if it asks for none that can be read. */
export const retryAfterMillis = (headers: Fields, now: number): number | undefined => {
  const value = headers["retry-after"]
  const retryAt = parseDate(value, now)
  return retryAt === undefined ? parseDeltaMillis(value) : Math.max(0, retryAt - now)
}
