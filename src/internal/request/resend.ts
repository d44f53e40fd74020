/**
 * What became of a write, and whether a request may be sent again.
 *
 * Retries, the cache and a batch's journal all take the first from `fateOf`. Retries, tokens, redirects, refreshes,
 * parsers and downloads all take the second from `mayResend`.
 */
import type * as Request from "../../Request.js"
import { type Head, isIdempotent } from "../http/message.js"
import type { Refusal } from "../http/refusal.js"
import { isMove } from "../http/redirect.js"
import { isUnsent, TransportError } from "../stack/exchange.js"

/** What these rules need of a hop. */
interface Sendable {
  readonly method: string
  readonly url: URL
  readonly plan: { readonly request: Request.Any }
  readonly target: { readonly payload: { readonly oneShot: boolean } | undefined }
}

/** The first two are given only on proof that the origin did nothing. */
export type Fate = "never left" | "turned down" | "in doubt" | "carried out"

/** Whether carrying a request out twice would differ from once. A redirect may have changed its method. */
export const isWrite = ({ idempotent }: Request.Any, method: string): boolean => !(idempotent ?? isIdempotent(method))

/** Whether a status by itself proves that the origin did nothing. */
export const isTurnedDown = (status: number): boolean => {
  // Timeout layers answer these two while the handler goes on.
  if (status === 408 || status === 499) return false
  // RFC 9110 §15.4.8 and §15.4.9: these ask for the same request elsewhere.
  if (status === 307 || status === 308) return true
  return (status >= 400 && status < 500) || status === 529
}

/** `refusal` is what the response was recognised as, if anything. */
export const fateOf = ({ url }: Sendable, ending: Head | TransportError, refusal?: Refusal): Fate => {
  if (ending instanceof TransportError) return isUnsent(ending) || ending.kind === "Invalid" ? "never left" : "in doubt"
  const { status } = ending
  if (refusal?.isCertain === true || isTurnedDown(status)) return "turned down"
  if (refusal !== undefined || isMove(url, ending)) return "in doubt"
  if (status < 300 || status === 302 || status === 303) return "carried out"
  // Gateways answer any 5xx, with Retry-After too, while the backend goes on.
  return "in doubt"
}

export const mayHaveActed = (fate: Fate): boolean => fate === "in doubt" || fate === "carried out"

/** `fate` is that of the last time that it was sent. */
export const mayResend = ({ method, plan, target }: Sendable, fate: Fate): boolean => {
  // A stream body has been used up.
  if (target.payload?.oneShot) return false
  return !mayHaveActed(fate) || !isWrite(plan.request, method)
}
