/** One request to one URL, as the cache and the flights see it. */
import { hash } from "node:crypto"
import type { Key } from "../cache/store.js"
import { objectIdOf } from "../collections/objectId.js"
import type { Ask } from "../http/freshness.js"
import { type Fields, isIdempotent, isRead, withFields } from "../http/message.js"
import { isConditional, requestDirectives } from "../http/reuse.js"
import { identityOf, isCredential, mayGuessLifetime } from "../http/sharing.js"
import { basicCredentials, targetOf } from "../http/url.js"
import type { Token } from "./auth.js"
import { overrideKey, overrideOf } from "./override.js"
import { isComparable } from "./payload.js"
import type { Plan } from "./plan.js"
import { isWrite } from "./resend.js"
import type { Settings } from "./settings.js"
import { firstTarget, rewrite, type Target } from "./target.js"

export interface Hop extends Ask {
  readonly plan: Plan
  readonly target: Target
  /** After rewriting. */
  readonly url: URL
  /** `url` as the origin sees it. */
  readonly href: string
  readonly origin: string
  readonly key: Key
  /** It may be answered from the cache, and its response may be stored. */
  readonly usesCache: boolean
  readonly merges: boolean
  /** The Authenticator's, if it is among the headers. */
  readonly token: Token | undefined
  /** Enough tokens have failed this request that it will not have an untried one replaced. */
  readonly isLastToken: boolean | undefined
  /** The store had an entry for it when it was queued. */
  readonly wasStored: boolean | undefined
}

const TRACE_HEADER = /^(traceparent|tracestate|b3|x-b3-.*)$/

const digest = (facts: string): string => facts && hash("sha256", facts, "base64url")

const identityIn = (headers: Fields, settings: Settings): string =>
  headers === settings.headers ? "" : identityOf(headers, [...settings.credentialHeaders, ...settings.callerNames])

/** A digest of all that makes this another resource, or another person's view of it, under the same name. */
const partitionOf = (settings: Settings, method: string, rewritten: string | undefined, headers: Fields): string => {
  let facts = settings.identity && `identity ${settings.identity}\n`
  if (!isRead(method)) facts += `method ${method}\n`
  if (rewritten !== undefined) facts += `url ${rewritten}\n`
  if (headers.host !== undefined) facts += `host:${headers.host}\n`
  return digest(facts + identityIn(headers, settings))
}

const headersFor = (target: Target, url: URL): Fields => {
  const basic = url === target.url ? undefined : basicCredentials(url)
  return basic === undefined ? target.headers : { ...target.headers, authorization: basic }
}

/** Throws what is wrong with it. */
export const makeHop = (
  plan: Plan,
  target: Target,
  url = rewrite(target.url, plan.settings),
  headers = headersFor(target, url)
): Hop => {
  const { cacheKey, method, payload } = target
  const { freshness, merge, onUploadProgress } = plan.request
  const href = targetOf(url)
  const asked = url === target.url ? href : targetOf(target.url)
  const rewritten = href !== asked && cacheKey === undefined ? href : undefined
  const directives = requestDirectives(headers)
  const isCacheable = cacheKey !== undefined || (isRead(method) && payload === undefined)
  // An item hears only of its own sends, so its writes may not share another's.
  const isRecorded = plan.item !== undefined && isWrite(plan.request, method)
  // A flight reports the progress of its upload to one caller only.
  const isSolo = plan.bodyMode === "download" || (payload !== undefined && onUploadProgress !== undefined)
  return {
    plan,
    target,
    url,
    href,
    origin: url.origin,
    method,
    headers,
    directives,
    override: freshness === undefined ? undefined : overrideOf(freshness, href),
    ifErrorMillis: plan.ifErrorMillis,
    guesses: mayGuessLifetime(url),
    // The caller's own precondition is for the origin to judge.
    mode: isConditional(headers) && plan.mode !== "only-if-cached" ? "reload" : plan.mode,
    key: { name: cacheKey ?? asked, partition: partitionOf(plan.settings, method, rewritten, headers) },
    usesCache: isCacheable && plan.mode !== "no-store" && plan.bodyMode !== "download" && !directives.noStore,
    merges: (merge ?? isRead(method)) && !isRecorded && !isSolo && isComparable(payload),
    token: undefined,
    isLastToken: undefined,
    wasStored: undefined
  }
}

export const firstHop = (plan: Plan): Hop => makeHop(plan, firstTarget(plan.request, plan.settings))

/** With a credential that holds for this hop alone. */
export const withHeader = ({ headers, plan, target, url }: Hop, name: string, value: string): Hop =>
  makeHop(plan, target, url, withFields(headers, { [name]: value }))

export const withPlan = (hop: Hop, changes: Partial<Plan>): Hop => ({
  ...makeHop({ ...hop.plan, ...changes }, hop.target, hop.url, hop.headers),
  token: hop.token,
  isLastToken: hop.isLastToken,
  wasStored: hop.wasStored
})

export const asStored = (hop: Hop): Hop => ({ ...hop, wasStored: true })

export const withHeaders = (hop: Hop, headers: Fields): Hop => withPlan({ ...hop, headers }, {})

/** Equal for requests that would put the same thing on the wire under the same policy. */
export const mergeKeyOf = (hop: Hop): string => {
  const { headers, key, plan, target } = hop
  const { request, rules, settings } = plan
  const policy = rules === settings.rules || rules.key === settings.rules.key ? "" : rules.key
  let text = `${hop.method} ${hop.href} ${key.partition} ${plan.mode} ${plan.bodyMode} ${plan.redirect} `
  text += `${plan.maxBodyBytes} ${plan.ifErrorMillis} ${request.idempotent ?? isIdempotent(hop.method)} ${policy} ${request.freshness ? overrideKey(request.freshness) : ""}`
  if (target.payload?.content instanceof Uint8Array) text += `\nbody ${hash("sha256", target.payload.content)}`
  if (plan.isRefusal !== settings.isRefusal) text += `\nrefusal ${objectIdOf(plan.isRefusal ?? settings)}`
  if (plan.letsEventsIdle) text += "\nidle"
  if (target.cacheKey !== undefined) text += `\nkey ${JSON.stringify(target.cacheKey)}`
  if (headers === settings.headers) return text
  for (const name of Object.keys(headers).sort()) {
    // The partition stands for the credentials.
    if (headers[name] === settings.headers[name] || isCredential(name, settings.credentialHeaders)) continue
    if (!TRACE_HEADER.test(name)) text += `\n${name}:${headers[name]}`
  }
  return text
}
