/** Turns what happened on the wire into one caller's error. */
import { nodeHttp } from "../host/http.js"
import * as E from "../../VolleyError.js"
import { type Answer, toRawResponse } from "../description/answer.js"
import { reasonOf } from "../http/problem.js"
import { isRateLimited } from "../http/rateLimit.js"
import { redactUrl } from "../http/url.js"
import type { TransportError } from "../stack/exchange.js"
import type { Facts } from "./caller.js"

export const transportError = ({ cause, kind, message }: TransportError, facts: Facts): E.VolleyError => {
  const explained = { ...facts, reason: message, cause }
  if (typeof kind !== "string") return new E.LimitError({ ...explained, ...kind })
  if (kind === "Timeout") return new E.TimeoutError(explained)
  if (kind === "NoConnection") return new E.NoConnectionError(explained)
  return kind === "Invalid" ? new E.InvalidRequestError(explained) : new E.NetworkError(explained)
}

const adviceFor = ({ advice, message, refusal }: Answer): string => {
  const { status } = message
  if (refusal?.isCertain === true || isRateLimited(message))
    return `its rate limit is reached; ${advice ?? "try again later"}`
  if (advice !== undefined) return advice
  if (status === 401 || status === 403) return "check the credentials"
  if (status === 407) return "check the proxy's user and password"
  if (status >= 500) return "try again later"
  return status >= 400 ? "check the request, and this error's response" : "it makes no sense for this request"
}

/** The status, what the body calls the problem, and where it came from if that is not where the request went. */
const describeAnswer = ({ message, redirects, requestHeaders, url }: Answer): string => {
  const status = `${message.status} ${nodeHttp().STATUS_CODES[message.status] ?? ""}`.trim()
  const title = reasonOf(message, url, requestHeaders)
  const titled = title === undefined ? status : `${status} ("${title}")`
  return redirects === 0 ? titled : `${titled} after a redirect to ${redactUrl(url)}`
}

export const statusError = (answer: Answer, facts: Facts): E.StatusError => {
  const { status } = answer.message
  const reason = `the server answered ${describeAnswer(answer)}; ${adviceFor(answer)}`
  const explained = { ...facts, reason, response: toRawResponse(answer) }
  if (status === 401 || status === 403) return new E.AuthFailureError(explained)
  const isClientError = status < 500 && (status >= 400 || answer.refusal !== undefined)
  return isClientError ? new E.ClientError(explained) : new E.ServerError(explained)
}
