/** A callback has no channel for defects, but is owed an ending all the same. */
import * as Cause from "effect/Cause"
import type * as Request from "../../Request.js"
import { NetworkError, ParseError, type VolleyError } from "../../VolleyError.js"
import { type Answer, toRawResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"

/** The error in a cause, or one that stands for its defect. `answer` is the one that was being parsed, if any. */
export const errorOf = <E>(
  cause: Cause.Cause<E | VolleyError>,
  request: Request.Any,
  answer?: Answer
): E | VolleyError => {
  const error = Fx.failureOf(cause)
  if (error !== undefined) return error
  const facts = { request, reason: "a defect ended it; see this error's cause", cause: Cause.squash(cause) }
  return answer === undefined ? new NetworkError(facts) : new ParseError({ ...facts, response: toRawResponse(answer) })
}
