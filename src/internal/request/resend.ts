/** The one rule for sending a request again. Retries, tokens, redirects, refreshes, parsers and downloads all ask it. */
import { isIdempotent } from "../http/message.js"
import type { Hop } from "./hop.js"

/** What is known of the last time that it was sent. A 401 or a 307 says that the origin did nothing. */
export type LastSend = "not-carried-out" | "maybe-carried-out"

export const mayResend = ({ method, plan, target }: Hop, lastSend: LastSend): boolean => {
  // A stream body has been used up.
  if (target.payload?.oneShot) return false
  if (lastSend === "not-carried-out") return true
  return plan.request.idempotent ?? isIdempotent(method)
}
