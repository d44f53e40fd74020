/** Which failures may pass if a request is tried again. */

/** The code of a proxy's refusal that it would only repeat. */
export const TUNNEL_REFUSED = "ERR_PROXY_TUNNEL_REFUSED"

/** The statuses of a server that has too much to do. 529 is not registered, but several APIs use it. */
export const isOverloaded = (status: number): boolean => status === 503 || status === 529

/** The statuses of a gateway or server that cannot answer just now. */
export const isUnavailable = (status: number): boolean => status === 502 || status === 504 || isOverloaded(status)

/** The statuses that a patient policy takes for signs of an outage. Cloudflare gives 520 to 524 for a backend that fails. */
export const isFailing = (status: number): boolean =>
  status === 500 || isUnavailable(status) || (status >= 520 && status <= 524)

/** The statuses that say "not now" rather than "no". */
export const isTransientStatus = (status: number): boolean => status === 408 || status === 429 || isUnavailable(status)
