/** Checks a queue's options, and fills in their defaults. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as RetryPolicy from "../../RetryPolicy.js"
import type { Headers } from "../effect/index.js"
import { defaultUserAgent } from "../host/application.js"
import * as check from "../description/check.js"
import { secretNames, toHeaders } from "../description/inputs.js"
import type { HeadersInput } from "../description/inputTypes.js"
import { policyOf } from "../description/policy.js"
import { knownNames } from "../description/unknownOptions.js"
import type { Rules } from "../description/types.js"
import { type Fields, isFieldValue, isToken } from "../http/message.js"
import { namesOneRequest } from "../http/sharing.js"
import { parseHttpUrl, redactUrl } from "../http/url.js"
import type { Metrics } from "../telemetry/metrics.js"
import { type Auth, checkAuthenticator } from "./auth.js"
import { checkHeaders } from "./headers.js"
import { type Options, queueOptions, type Rate } from "./options.js"

/** A limit that the user names is strict. A default gives way to slow exchanges. */
export interface Concurrency {
  readonly limit: number
  readonly isStrict: boolean
}

export interface OriginLimits {
  readonly concurrency: Concurrency
  readonly rate: { readonly limit: number; readonly intervalMillis: number } | undefined
  readonly adaptive: boolean
  readonly shared: boolean
}

/** A queue's options, checked and with their defaults. */
export interface Settings {
  readonly concurrency: Concurrency
  readonly perOrigin: OriginLimits
  readonly rules: Rules
  /** The rules are the user's, and not the default. */
  readonly namesPolicy: boolean
  /** Those that go to every origin. They hold no credential. */
  readonly headers: Fields
  /** With the user's. The same object if there are none. */
  readonly ownHeaders: Fields
  /** Undefined once a caller has given its headers, which are then among `ownHeaders`. */
  readonly callerHeaders: Options["callerHeaders"]
  readonly baseUrl: URL | undefined
  readonly isRefusal: Options["isRefusal"]
  readonly cookies: Options["cookies"]
  readonly intercept: Options["intercept"]
  readonly ifErrorMillis: number
  readonly maxBodyBytes: number
  readonly maxPending: number
  readonly shutdownGraceMillis: number
  readonly rewriteUrl: Options["rewriteUrl"]
  readonly auth: Auth | undefined
  readonly credentialHeaders: ReadonlyArray<string>
  /** The names that `callerHeaders` has given for this request. They partition the cache, whatever they are. */
  readonly callerNames: ReadonlyArray<string>
  readonly identity: string
  /** With the tags under which the layer was built. */
  readonly metrics: Metrics
}

const defaultPolicy = RetryPolicy.make()

const knownPerOrigin = knownNames<NonNullable<Options["perOrigin"]>>("perOrigin", {
  concurrency: 1,
  rate: 1,
  adaptive: 1,
  shared: 1
})
const knownRate = knownNames<Exclude<Rate, number>>("perOrigin.rate", { limit: 1, interval: 1 })

export const rulesOf = (policy: RetryPolicy.RetryPolicy): Rules => {
  if (!Predicate.hasProperty(policy, "rules"))
    throw check.invalid("retry", "a Schedule, or made by RetryPolicy.make, or the options for that", policy)
  if (policy.rules instanceof Error) throw policy.rules
  return policy.rules
}

const rateOf = (rate: Rate | undefined): OriginLimits["rate"] => {
  if (rate === undefined || rate === Infinity) return undefined
  if (Predicate.isObject(rate)) {
    knownRate.note(rate)
    return {
      limit: check.count("perOrigin.rate.limit", rate.limit, 1),
      intervalMillis: check.positiveMillis("perOrigin.rate.interval", rate.interval)
    }
  }
  if (!(rate > 0)) throw check.invalid("perOrigin.rate", "a positive number or { limit, interval }", rate)
  const limit = Math.max(1, Math.floor(rate))
  return { limit, intervalMillis: (1000 * limit) / rate }
}

const concurrencyOf = (name: string, given: number | undefined, usual: number): Concurrency => ({
  limit: check.count(name, given ?? usual, 1),
  isStrict: given !== undefined
})

const headerNames = (names: ReadonlyArray<string>): Array<string> => {
  if (Array.isArray(names) && names.every((name) => Predicate.isString(name) && isToken(name))) {
    return names.map((name: string) => name.toLowerCase())
  }
  throw check.invalid("credentialHeaders", "a list of header names", names)
}

const baseOf = (given: string | URL): URL => {
  const url = parseHttpUrl(String(given))
  if (url === undefined) throw check.invalid("baseUrl", "an absolute http or https URL", redactUrl(String(given)))
  return url
}

const ownHeadersOf = (own: Options["headers"]): Headers.Headers | undefined => {
  if (own === undefined) return undefined
  if (typeof own !== "object" || own === null) throw new check.Invalid("headers must be a record of names and values")
  return toHeaders(own)
}

const isJar = (jar: Options["cookies"]) =>
  typeof jar?.getCookieString === "function" && typeof jar.setCookie === "function"

const checkCallerHeaders = (given: Options["callerHeaders"]): Options["callerHeaders"] => {
  if (given === undefined || typeof given === "function" || Effect.isEffect(given)) return given
  // The value is not shown, since it is most likely a record of credentials.
  throw new check.Invalid("callerHeaders must be an Effect or a function; give fixed headers as headers")
}

/** The settings for one request, with what `callerHeaders` gave for it. It throws what is wrong with that. */
export const forCaller = (settings: Settings, given: unknown): Settings => {
  if (given === undefined || given === null) return { ...settings, callerHeaders: undefined }
  if (typeof given !== "object") {
    throw new check.Invalid("callerHeaders must give a record of names and values, or undefined")
  }
  // `checkHeaders` looks at each name and value.
  const headers = toHeaders(given as HeadersInput)
  const credentialHeaders = [...settings.credentialHeaders, ...secretNames(headers)]
  const ownHeaders = { ...settings.ownHeaders, ...checkHeaders(headers, credentialHeaders) }
  const callerNames = Object.keys(headers).filter((name) => !namesOneRequest(name))
  return { ...settings, callerHeaders: undefined, credentialHeaders, callerNames, ownHeaders }
}

export const settingsOf = (options: Options, metrics: Metrics): Settings => {
  queueOptions.note(options)
  knownPerOrigin.note(options.perOrigin)
  const { cookies, intercept, perOrigin = {}, rewriteUrl, userAgent = defaultUserAgent() } = options
  if (!Predicate.isString(userAgent) || !isFieldValue(userAgent)) {
    throw check.invalid("userAgent", "one line of Latin-1 text", userAgent)
  }
  if (!Predicate.isObject(perOrigin)) throw check.invalid("perOrigin", "{ concurrency, rate }", perOrigin)
  if (rewriteUrl !== undefined && typeof rewriteUrl !== "function") {
    throw check.invalid("rewriteUrl", "a function", rewriteUrl)
  }
  if (options.isRefusal !== undefined && typeof options.isRefusal !== "function") {
    throw check.invalid("isRefusal", "a function", options.isRefusal)
  }
  if (intercept !== undefined && typeof intercept !== "function")
    throw check.invalid("intercept", "a function", intercept)
  if (cookies !== undefined && !isJar(cookies))
    throw new check.Invalid("cookies must be a jar with getCookieString and setCookie")
  const auth = options.authenticator && checkAuthenticator(options.authenticator)
  const own = ownHeadersOf(options.headers)
  const credentialHeaders = headerNames(options.credentialHeaders ?? [])
  if (auth) credentialHeaders.push(auth.header)
  if (own) credentialHeaders.push(...secretNames(own))
  const headers = { "user-agent": userAgent }
  return {
    concurrency: concurrencyOf("concurrency", options.concurrency, 64),
    perOrigin: {
      concurrency: concurrencyOf("perOrigin.concurrency", perOrigin.concurrency, 32),
      rate: rateOf(perOrigin.rate),
      adaptive: check.flag("perOrigin.adaptive", perOrigin.adaptive ?? true),
      shared: check.flag("perOrigin.shared", perOrigin.shared ?? false)
    },
    rules: rulesOf(policyOf(options.retry ?? defaultPolicy)),
    namesPolicy: options.retry !== undefined,
    isRefusal: options.isRefusal,
    headers,
    ownHeaders: own === undefined ? headers : { ...headers, ...checkHeaders(own, credentialHeaders) },
    callerHeaders: checkCallerHeaders(options.callerHeaders),
    baseUrl: options.baseUrl === undefined ? undefined : baseOf(options.baseUrl),
    cookies,
    intercept,
    ifErrorMillis: check.millis("staleIfError", options.staleIfError ?? 0),
    maxBodyBytes: check.count("maxBodyBytes", options.maxBodyBytes ?? 64 * 1024 * 1024, 0),
    maxPending: check.count("maxPending", options.maxPending ?? 250_000, 1),
    shutdownGraceMillis: check.millis("shutdownGrace", options.shutdownGrace ?? "5 seconds"),
    rewriteUrl,
    auth,
    credentialHeaders,
    callerNames: [],
    identity: options.identity ?? "",
    metrics
  }
}
