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
import type { Hop } from "../request/hop.js"
import { tooLarge } from "../stack/body.js"

const noOptions = {}

/** A 2xx, or a 3xx that the caller asked to see. */
export const isSuccess = ({ message }: Answer, hop: Hop): boolean =>
  message.status < 300 || isRedirect(message) || (message.status === 304 && isConditional(hop.headers))

const factsOf = (request: Request.Any, answer: Answer) => ({
  request,
  networkTime: Duration.millis(answer.networkMillis)
})

export const failOnStatus = <E, R>(
  request: Request.Request<unknown, E, R>,
  answer: Answer
): Effect.Effect<never, E | VolleyError, R> =>
  request.parser.onStatusError(statusError(answer, factsOf(request, answer)))

/** What an answer means to one caller: its parser's value, or an error. It never throws. */
export const interpret = <A, E, R>(
  request: Request.Request<A, E, R>,
  hop: Hop,
  answer: Answer
): Effect.Effect<A, E | VolleyError, R> => {
  try {
    const { body, headers } = answer.message
    const { maxBodyBytes } = hop.plan
    // Stored by a request with a higher limit.
    if (body.length > maxBodyBytes) return Exit.fail(transportError(tooLarge(maxBodyBytes), factsOf(request, answer)))
    if (!isSuccess(answer, hop)) return failOnStatus(request, answer)
    if (headers["content-encoding"] !== undefined && body.length > 0 && codingsOf(headers) === undefined) {
      const reason = `the content encoding "${headers["content-encoding"]}" is not one that can be undone here`
      return Exit.fail(new NetworkError({ ...factsOf(request, answer), reason }))
    }
    return request.parser.parse({ request, answer, options: noOptions })
  } catch (defect) {
    return Exit.die(defect)
  }
}
