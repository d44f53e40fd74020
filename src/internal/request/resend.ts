/** The one rule for sending a request again. Retries, tokens, redirects, refreshes, parsers and downloads all ask it. */
import type * as Request from "../../Request.js"
import { isIdempotent } from "../http/message.js"
import type { Hop } from "./hop.js"

/** What is known of the last time that it was sent. A 401 or a 307 says that the origin did nothing. */
export type LastSend = "not-carried-out" | "maybe-carried-out"

/** Whether carrying a request out twice would differ from once. A redirect may have changed its method. */
export const isWrite = ({ idempotent }: Request.Any, method: string): boolean => !(idempotent ?? isIdempotent(method))

export const mayResend = ({ method, plan, target }: Hop, lastSend: LastSend): boolean => {
  // A stream body has been used up.
  if (target.payload?.oneShot) return false
  if (lastSend === "not-carried-out") return true
  return !isWrite(plan.request, method)
}
