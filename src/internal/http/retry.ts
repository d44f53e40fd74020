/** The code of a proxy's refusal that it would only repeat. */
export const TUNNEL_REFUSED = "ERR_PROXY_TUNNEL_REFUSED"

/** The statuses of a gateway or server that cannot answer just now. */
export const isUnavailable = (status: number): boolean => status >= 502 && status <= 504

/** The statuses that say "not now" rather than "no". */
export const isTransientStatus = (status: number): boolean => status === 408 || status === 429 || isUnavailable(status)
