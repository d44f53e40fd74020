/** What a batch needs of its queue besides `response`. */
import type * as Effect from "effect/Effect"
import type * as Request from "../../Request.js"
import type { Core } from "../pipeline.js"
import { credentialsOf } from "../http/sharing.js"
import { routeOf } from "../rateLimit/route.js"
import { urlOf } from "../request/target.js"
import * as check from "../description/check.js"
import { secretNames } from "../description/inputs.js"

export interface BatchHost {
  /** For the messages of errors. It is a function so that printing a queue shows no key in its query. */
  readonly baseUrl: () => URL | undefined
  /** The queue's options name a retry policy. */
  readonly namesPolicy: boolean
  readonly maxPending: number
  readonly graceMillis: number
  /** Equal for requests that would wait for the same limits, and leave in the order in which they came. */
  readonly lineOf: (request: Request.Any) => string
  /** How much longer a rate limit holds some of the wanted requests. */
  readonly heldForMillis: (isWanted: (request: Request.Any) => boolean) => number | undefined
  /** What stops each batch that is running. The queue runs these first when it closes. */
  readonly running: Set<Effect.Effect<void>>
  readonly isClosed: () => boolean
}

/** A `Redacted` is taken by its value, since all of them print alike. */
const credentialsIn = ({ headers }: Request.Any, listed: ReadonlyArray<string>): string => {
  const secrets = secretNames(headers)
  if (secrets.length === 0) return credentialsOf(headers, listed)
  const revealed = Object.fromEntries(secrets.map((name) => [name, String(check.reveal(headers[name]))]))
  return credentialsOf({ ...headers, ...revealed }, [...listed, ...secrets])
}

export const makeBatchHost = ({ callers, dispatchers, settings, timers }: Core): BatchHost => ({
  baseUrl: () => settings.baseUrl,
  namesPolicy: settings.namesPolicy,
  maxPending: settings.maxPending,
  graceMillis: settings.shutdownGraceMillis,
  lineOf: (request) => {
    const url = check.attempt(() => urlOf(request, settings.baseUrl))
    if (url instanceof check.Invalid) return ""
    const credentials = credentialsIn(request, settings.credentialHeaders)
    return routeOf(`${request.priority} ${request.method} ${credentials} ${url.origin}`, url.pathname).pattern
  },
  heldForMillis: (isWanted) => {
    const until = dispatchers.heldUntil((job) => isWanted(job.hop.plan.request))
    return until === undefined ? undefined : until - timers.now()
  },
  running: new Set(),
  isClosed: callers.isClosed
})

/** For a RequestQueue service of the user's own, of which nothing is known. */
export const unknownHost = (): BatchHost => ({
  baseUrl: () => undefined,
  namesPolicy: false,
  maxPending: Infinity,
  graceMillis: 5000,
  lineOf: () => "",
  heldForMillis: () => undefined,
  running: new Set(),
  isClosed: () => false
})
