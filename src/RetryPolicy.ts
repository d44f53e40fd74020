/** When a request gives up, and when it tries again. */
import { dual } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as check from "./internal/description/check.js"
import { isPassing } from "./internal/description/passing.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import {
  PolicyTypeId,
  type RetryOptions,
  type RetryPolicy,
  type Rules,
  type VolleyError
} from "./internal/description/types.js"
import * as Fx from "./internal/effect/index.js"
import { isRateLimited } from "./internal/http/rateLimit.js"
import { isTransientStatus, TUNNEL_REFUSED } from "./internal/http/retry.js"
import { objectIdOf } from "./internal/collections/objectId.js"

export type { RetryPolicy }

/** What `make` takes. A bad value fails the request or layer that uses the policy with an `InvalidRequestError`. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- It is an interface, which programs may augment.
export interface Options extends RetryOptions {}

/**
 * True for timeouts, failed and broken connections, the statuses 408, 429, 502, 503, 504 and 529, and a 403 that
 * tells of a rate limit. A tunnel that a proxy forbids is not. It is also true for any other refusal that the queue has
 * recognised, for a 409 to the retry of a write that may still be at work, and under a patient policy for 500 and 520 to 524.
 */
export const isTransient = (error: VolleyError): boolean => {
  if (isPassing(error)) return true
  if (error._tag === "ClientError" || error._tag === "ServerError") return isTransientStatus(error.response.status)
  if (error._tag === "AuthFailureError") return isRateLimited(error.response)
  if (Predicate.hasProperty(error.cause, "code") && error.cause.code === TUNNEL_REFUSED) return false
  return error._tag === "TimeoutError" || error._tag === "NoConnectionError" || error._tag === "NetworkError"
}

const MINUTE_MILLIS = 60_000

const defaultPauses = Schedule.jittered(Schedule.exponential("200 millis"))

const known = knownNames<Options>("a retry policy", {
  timeout: 1,
  backoffMultiplier: 1,
  maxRetries: 1,
  schedule: 1,
  deadline: 1,
  retryOn: 1,
  maxRetryAfter: 1,
  resendRefused: 1
})

const rulesOf = (options: Options): Rules => {
  known.note(options)
  const {
    backoffMultiplier = 1,
    resendRefused = false,
    retryOn = isTransient,
    schedule: pauses = defaultPauses
  } = options
  if (!(Number.isFinite(backoffMultiplier) && backoffMultiplier >= 0)) {
    throw check.invalid("backoffMultiplier", "a number of at least 0", backoffMultiplier)
  }
  if (!Schedule.isSchedule(pauses)) throw check.invalid("schedule", "a Schedule", pauses)
  if (typeof retryOn !== "function") throw check.invalid("retryOn", "a function", retryOn)
  if (typeof resendRefused !== "boolean") throw check.invalid("resendRefused", "true or false", resendRefused)
  const maxRetries = check.count("maxRetries", options.maxRetries ?? (options.schedule ? Infinity : 2), 0)
  const figures = {
    timeoutMillis: check.positiveMillis("timeout", options.timeout ?? "10 seconds"),
    backoffMultiplier,
    deadlineMillis: check.positiveMillis("deadline", options.deadline ?? Infinity),
    maxRetryAfterMillis: check.millis("maxRetryAfter", options.maxRetryAfter ?? "1 minute"),
    resendRefused
  }
  return {
    ...figures,
    retryOn,
    schedule: Fx.atMostTimes(pauses, maxRetries),
    mayRetry: maxRetries > 0,
    isPatient: figures.maxRetryAfterMillis > MINUTE_MILLIS,
    key: [...Object.values(figures), maxRetries, objectIdOf(pauses), objectIdOf(retryOn)].join()
  }
}

/** A policy with the given options and the defaults for the rest. */
export const make = (options: Options = {}): RetryPolicy => {
  const rules = check.attempt(() => rulesOf(options))
  return {
    [PolicyTypeId]: PolicyTypeId,
    schedule: rules instanceof check.Invalid ? Schedule.recurs(0) : rules.schedule,
    rules,
    options: known.pick(options)
  }
}

/** A copy of a policy with some options changed, such as `withOptions(RetryPolicy.patient, { timeout: "1 minute" })`. */
export const withOptions: {
  (options: Options): (self: RetryPolicy) => RetryPolicy
  (self: RetryPolicy, options: Options): RetryPolicy
} = dual(2, (self: RetryPolicy, options: Options) => {
  known.note(options)
  const changes = Object.entries(known.pick(options)).filter(([, value]) => value !== undefined)
  return make({ ...self.options, ...Object.fromEntries(changes) })
})

/** One attempt and no timeout. */
export const none: RetryPolicy = make({ timeout: Infinity, maxRetries: 0 })

/**
 * For work that nobody is waiting on, such as a batch. It waits out an hourly quota or an outage, sends a refused request again
 * whatever its method, allows five minutes for an answer, and retries five times.
 */
export const patient: RetryPolicy = make({
  resendRefused: true,
  maxRetryAfter: "65 minutes",
  timeout: "5 minutes",
  maxRetries: 5
})
