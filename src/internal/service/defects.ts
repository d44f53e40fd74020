/** Failures that go to a callback or to the log. A callback has no channel for defects, but is owed an ending too. */
import * as Cause from "effect/Cause"
import { isVolleyError, NetworkError, ParseError, type VolleyError } from "../../VolleyError.js"
import type { Facts } from "../caller/caller.js"
import { type Answer, toRawResponse } from "../description/answer.js"
import { show } from "../description/check.js"
import { shownUrl } from "../description/shownUrl.js"
import * as Fx from "../effect/index.js"

type Failed = Pick<Facts, "baseUrl" | "request">

/** The error in a cause, or one that stands for its defect. `answer` is the one that was being parsed, if any. */
export const errorOf = <E>(cause: Cause.Cause<E | VolleyError>, failed: Failed, answer?: Answer): E | VolleyError => {
  const error = Fx.failureOf(cause)
  if (error !== undefined) return error
  const facts = { ...failed, reason: "a defect ended it; see this error's cause", cause: Cause.squash(cause) }
  return answer === undefined ? new NetworkError(facts) : new ParseError({ ...facts, response: toRawResponse(answer) })
}

/** An error as text that names its request. A parser's own error does not, and may be any value. */
export const describeError = (error: unknown, { baseUrl, request }: Failed): string => {
  if (isVolleyError(error)) return error.message
  const text = error instanceof Error ? String(error) : show(error)
  return `${request.method} ${shownUrl(request, baseUrl)}: ${text}`
}
