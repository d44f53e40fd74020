/** Turns an answer into one caller's value or error. */
import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import { NetworkError, type VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import { codingsOf } from "../http/codings.js"
import { isRedirect } from "../http/redirect.js"
import { isConditional } from "../http/reuse.js"
import { statusError, transportError } from "../caller/errors.js"
import type { Input } from "../parse/parser.js"
import type { Hop } from "../request/hop.js"
import { tooLarge } from "../stack/body.js"

const noOptions = {}

/** A 2xx that is no refusal, or a 3xx that the caller asked to see. */
export const isSuccess = ({ message, refusal }: Answer, hop: Hop): boolean => {
  if (refusal !== undefined) return false
  return message.status < 300 || isRedirect(message) || (message.status === 304 && isConditional(hop.headers))
}

const factsOf = ({ plan }: Hop, answer: Answer) => ({
  request: plan.request,
  baseUrl: plan.settings.baseUrl,
  networkTime: Duration.millis(answer.networkMillis)
})

const inputOf = ({ plan }: Hop, answer: Answer): Input => ({
  request: plan.request,
  baseUrl: plan.settings.baseUrl,
  answer,
  options: noOptions
})

export const failOnStatus = <E, R>(
  request: Request.Request<unknown, E, R>,
  hop: Hop,
  answer: Answer
): Effect.Effect<never, E | VolleyError, R> =>
  request.parser.onStatusError(statusError(answer, factsOf(hop, answer)), inputOf(hop, answer))

/** The error for a body that is still in a content coding. */
export const unknownCoding = (hop: Hop, answer: Answer): NetworkError | undefined => {
  const { body, headers } = answer.message
  const coding = headers["content-encoding"]
  const isEmpty = body.length === 0 && answer.stream === undefined
  if (coding === undefined || isEmpty || codingsOf(headers) !== undefined) return undefined
  const reason = `the content encoding "${coding}" is not one that can be undone here`
  return new NetworkError({ ...factsOf(hop, answer), reason })
}

/** What an answer means to one caller: its parser's value, or an error. It never throws. */
export const interpret = <A, E, R>(
  request: Request.Request<A, E, R>,
  hop: Hop,
  answer: Answer
): Effect.Effect<A, E | VolleyError, R> => {
  try {
    const { body } = answer.message
    const { maxBodyBytes } = hop.plan
    // Stored by a request with a higher limit.
    if (body.length > maxBodyBytes) return Exit.fail(transportError(tooLarge(maxBodyBytes), factsOf(hop, answer)))
    if (!isSuccess(answer, hop)) return failOnStatus(request, hop, answer)
    const undecoded = unknownCoding(hop, answer)
    if (undecoded !== undefined) return Exit.fail(undecoded)
    return request.parser.parse(inputOf(hop, answer))
  } catch (defect) {
    return Exit.die(defect)
  }
}
