/** When an origin's connections are replaced, so that a change of its address in DNS is noticed. */
import { performance } from "../host/realTimers.js"

/** A connection takes no more requests after this long, however busy it is. */
export const MAX_CONNECTION_MILLIS = 5 * 60 * 1000

/** One failure may be chance. This many in a row suggest that the server at this address is down. */
const OUTAGE_FAILURES = 2

/** Under load, an outage replaces the connections at most this often, to spare the server a storm of handshakes. */
const RENEWAL_INTERVAL_MILLIS = 1000

/** A request that is given up sooner than this was cancelled, and says nothing about the server. */
const SILENCE_MILLIS = 1000

/** What a gateway answers for a server that is down. */
export const isGatewayFailure = (status: number): boolean => status >= 502 && status <= 504

/** Whether a request that is given up now, still unanswered, counts as a failure. */
export const wasSilentSince = (sentAt: number): boolean => performance.now() - sentAt >= SILENCE_MILLIS

/** Counts an origin's failures in a row. */
export const makeOutageDetector = () => {
  let failures = 0
  let renewedAt = -Infinity

  const noteSuccess = (): void => {
    failures = 0
  }

  /** True if the connections should be replaced. A request that was alone is a probe, and the next gets a new one. */
  const noteFailure = (wasAlone: boolean): boolean => {
    failures++
    const now = performance.now()
    if (failures < OUTAGE_FAILURES) return false
    if (!wasAlone && now - renewedAt < RENEWAL_INTERVAL_MILLIS) return false
    renewedAt = now
    return true
  }

  return { noteSuccess, noteFailure }
}

export type OutageDetector = ReturnType<typeof makeOutageDetector>
