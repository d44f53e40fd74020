/** Checks a request, before anything is sent. */
import type * as Request from "../../Request.js"
import { patient } from "../../RetryPolicy.js"
import type { Refresh } from "../description/answer.js"
import * as check from "../description/check.js"
import { secretNames } from "../description/inputs.js"
import { dropInPolicy } from "../description/policy.js"
import type { Rules } from "../description/types.js"
import { emptyHeaders } from "../effect/index.js"
import { CACHE_MODES, type CacheMode } from "../http/freshness.js"
import type { IsRefusal } from "../http/refusal.js"
import { isParser } from "../parse/parser.js"
import type { Item } from "./item.js"
import { rulesOf, type Settings } from "./settings.js"

/** How a caller takes the body: whole for a parser, as it arrives, or as it arrives while holding a dispatcher. */
export type BodyMode = "whole" | "stream" | "download"

/** What holds for a request through all its redirects. */
export interface Plan {
  /** The queue's, with the request's `Redacted` headers among the credentials. */
  readonly settings: Settings
  readonly request: Request.Any
  readonly bodyMode: BodyMode
  readonly rules: Rules
  /** The item of a batch that it is made for. */
  readonly item: Item | undefined
  readonly isRefusal: IsRefusal | undefined
  readonly mode: CacheMode
  /** 0 for the most urgent. */
  readonly urgency: number
  readonly redirect: NonNullable<Request.Options["redirect"]>
  readonly maxBodyBytes: number
  readonly ifErrorMillis: number
  /** After a soft-expired response, its caller wants the refreshed one too. */
  readonly wantsRefresh: boolean
  /** Set when it comes back for that: the refreshes that it set off, and has not taken yet. */
  readonly awaitedRefreshes?: Array<Refresh> | undefined
  /** The body of an event stream may be silent for longer than the timeout. */
  readonly letsEventsIdle?: boolean
  /** The path of a download. */
  readonly savedAs?: string
}

const PRIORITIES = ["immediate", "high", "normal", "low"] as const
const REDIRECT_MODES = ["follow", "manual", "error"] as const

const checkType = (name: string, value: unknown, type: "boolean" | "string" | "function"): void => {
  if (value !== undefined && typeof value !== type) throw check.invalid(name, `a ${type}`, value)
}

const withOwnCredentials = (settings: Settings, { headers }: Request.Any): Settings => {
  if (headers === emptyHeaders) return settings
  const names = secretNames(headers)
  return names.length === 0 ? settings : { ...settings, credentialHeaders: [...settings.credentialHeaders, ...names] }
}

const policyRulesFor = ({ retry }: Request.Any, settings: Settings, item: Item | undefined): Rules => {
  const namesNone = retry === undefined || retry === dropInPolicy
  if (item !== undefined && namesNone && !settings.namesPolicy) return rulesOf(patient)
  return retry === undefined ? settings.rules : rulesOf(retry)
}

const rulesFor = (request: Request.Any, settings: Settings, item: Item | undefined): Rules => {
  const { timeout } = request
  const rules = policyRulesFor(request, settings, item)
  if (timeout === undefined) return rules
  const timeoutMillis = check.positiveMillis("timeout", timeout)
  if (timeoutMillis === rules.timeoutMillis) return rules
  // Another key keeps it from merging with requests that wait longer or less long.
  return { ...rules, timeoutMillis, key: `${rules.key} timeout ${timeoutMillis}` }
}

export const planOf = (
  request: Request.Any,
  bodyMode: BodyMode,
  wantsRefresh: boolean,
  settings: Settings,
  item: Item | undefined
): Plan => {
  if (!isParser(request.parser)) throw check.invalid("the parser", "a Parser, such as Parser.json", request.parser)
  if (request.parser.problem !== undefined) throw request.parser.problem
  if (request.problem !== undefined) throw request.problem
  checkType("isRefusal", request.isRefusal, "function")
  checkType("merge", request.merge, "boolean")
  checkType("idempotent", request.idempotent, "boolean")
  checkType("cacheKey", request.cacheKey, "string")
  checkType("onUploadProgress", request.onUploadProgress, "function")
  return {
    settings: withOwnCredentials(settings, request),
    request,
    bodyMode,
    wantsRefresh,
    rules: rulesFor(request, settings, item),
    item,
    isRefusal: request.isRefusal ?? settings.isRefusal,
    mode: item?.bypassesCache ? "no-store" : check.oneOf("cache", request.cache ?? "default", CACHE_MODES),
    urgency: PRIORITIES.indexOf(check.oneOf("priority", request.priority, PRIORITIES)),
    redirect: check.oneOf("redirect", request.redirect ?? "follow", REDIRECT_MODES),
    ifErrorMillis:
      request.staleIfError === undefined ? settings.ifErrorMillis : check.millis("staleIfError", request.staleIfError),
    maxBodyBytes: check.count("maxBodyBytes", request.maxBodyBytes ?? settings.maxBodyBytes, 0)
  }
}
