import * as Predicate from "effect/Predicate"
import type { Options, Rate } from "../../RequestQueue.js"
import * as RetryPolicy from "../../RetryPolicy.js"
import { defaultUserAgent } from "../application.js"
import * as check from "../check.js"
import { type Fields, isFieldValue, isToken } from "../http/message.js"
import { type Auth, checkAuthenticator } from "./auth.js"

export interface OriginLimits {
  readonly concurrency: number
  readonly rate: { readonly limit: number; readonly intervalMillis: number } | undefined
}

/** A queue's options, checked and with their defaults. */
export interface Settings {
  readonly concurrency: number
  readonly perOrigin: OriginLimits
  readonly rules: RetryPolicy.Rules
  readonly headers: Fields
  readonly maxBodyBytes: number
  readonly maxPending: number
  readonly shutdownGraceMillis: number
  readonly rewriteUrl: Options["rewriteUrl"]
  readonly auth: Auth | undefined
  readonly credentialHeaders: ReadonlyArray<string>
  readonly identity: string
}

const CREDENTIAL_HEADERS = ["authorization", "cookie", "x-api-key"]

const defaultPolicy = RetryPolicy.make()

export const rulesOf = (policy: RetryPolicy.RetryPolicy): RetryPolicy.Rules => {
  if (!Predicate.hasProperty(policy, "rules")) throw check.invalid("retry", "made by RetryPolicy.make", policy)
  if (policy.rules instanceof check.Invalid) throw policy.rules
  return policy.rules
}

const rateOf = (rate: Rate | undefined): OriginLimits["rate"] => {
  if (rate === undefined || rate === Infinity) return undefined
  if (Predicate.isObject(rate)) {
    return {
      limit: check.count("perOrigin.rate.limit", rate.limit, 1),
      intervalMillis: check.positiveMillis("perOrigin.rate.interval", rate.interval)
    }
  }
  if (!(rate > 0)) throw check.invalid("perOrigin.rate", "a positive number or { limit, interval }", rate)
  const limit = Math.max(1, Math.floor(rate))
  return { limit, intervalMillis: (1000 * limit) / rate }
}

const headerNames = (names: ReadonlyArray<string>): Array<string> => {
  if (Array.isArray(names) && names.every((name) => Predicate.isString(name) && isToken(name))) {
    return names.map((name: string) => name.toLowerCase())
  }
  throw check.invalid("credentialHeaders", "a list of header names", names)
}

export const settingsOf = (options: Options): Settings => {
  const { perOrigin = {}, rewriteUrl, userAgent = defaultUserAgent() } = options
  if (!Predicate.isString(userAgent) || !isFieldValue(userAgent)) {
    throw check.invalid("userAgent", "one line of Latin-1 text", userAgent)
  }
  if (!Predicate.isObject(perOrigin)) throw check.invalid("perOrigin", "{ concurrency, rate }", perOrigin)
  if (rewriteUrl !== undefined && typeof rewriteUrl !== "function") {
    throw check.invalid("rewriteUrl", "a function", rewriteUrl)
  }
  const auth = options.authenticator && checkAuthenticator(options.authenticator)
  const credentials = [...CREDENTIAL_HEADERS, ...headerNames(options.credentialHeaders ?? [])]
  return {
    concurrency: check.count("concurrency", options.concurrency ?? 64, 1),
    perOrigin: {
      concurrency: check.count("perOrigin.concurrency", perOrigin.concurrency ?? 32, 1),
      rate: rateOf(perOrigin.rate)
    },
    rules: rulesOf(options.retry ?? defaultPolicy),
    headers: { "user-agent": userAgent },
    maxBodyBytes: check.count("maxBodyBytes", options.maxBodyBytes ?? 64 * 1024 * 1024, 0),
    maxPending: check.count("maxPending", options.maxPending ?? 250_000, 1),
    shutdownGraceMillis: check.millis("shutdownGrace", options.shutdownGrace ?? "5 seconds"),
    rewriteUrl,
    auth,
    // Sorted, since the order takes part in the cache partition.
    credentialHeaders: [...new Set(auth ? [...credentials, auth.header] : credentials)].sort(),
    identity: options.identity ?? ""
  }
}
