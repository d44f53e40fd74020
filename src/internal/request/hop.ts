import { hash } from "node:crypto"
import type { Key } from "../cache/store.js"
import { Invalid } from "../check.js"
import type { Directives } from "../http/cacheControl.js"
import type { Override } from "../http/freshness.js"
import { type Fields, isIdempotent, isRead } from "../http/message.js"
import { type Ask, type CacheMode, isConditional, requestDirectives } from "../http/reuse.js"
import { basicCredentials, redactUrl, targetOf } from "../http/url.js"
import { overrideKey, overrideOf } from "./override.js"
import { isComparable } from "./payload.js"
import { checkUrl, type Plan, type Target } from "./plan.js"
import type { Settings } from "./settings.js"

const TRACE_HEADER = /^(traceparent|tracestate|b3|x-b3-.*)$/

/** Where a URL really goes. */
export const rewrite = (url: URL, { rewriteUrl }: Settings): URL => {
  if (rewriteUrl === undefined) return url
  const given = targetOf(url)
  const rewritten = rewriteUrl(given)
  if (rewritten === null || rewritten === undefined) throw new Invalid(`rewriteUrl blocked ${redactUrl(given)}`)
  return checkUrl("the result of rewriteUrl", String(rewritten))
}

/** One request to one URL, as the cache and the flights see it. */
export class Hop implements Ask {
  readonly method: string
  /** `url` as the origin sees it. */
  readonly href: string
  readonly headers: Fields
  readonly directives: Directives
  readonly override: Override | undefined
  readonly mode: CacheMode
  readonly key: Key
  /** It may be answered from the cache, and its response may be stored. */
  readonly usesCache: boolean
  readonly merges: boolean
  /** The Authenticator has a token to add. */
  readonly wantsToken: boolean

  constructor(
    private readonly settings: Settings,
    readonly plan: Plan,
    readonly target: Target,
    /** After rewriting. */
    readonly url: URL = rewrite(target.url, settings),
    readonly token?: string
  ) {
    const { cacheKey, method, payload } = target
    const { auth } = settings
    const { freshness, merge } = plan.request
    const basic = url === target.url ? undefined : basicCredentials(url)
    let headers = basic === undefined ? target.headers : { ...target.headers, authorization: basic }
    if (auth !== undefined && token !== undefined) headers = { ...headers, [auth.header]: auth.prefix + token }

    this.method = method
    this.href = targetOf(url)
    this.headers = headers
    this.directives = requestDirectives(headers)
    this.override = freshness === undefined ? undefined : overrideOf(freshness, url)
    // The caller's own precondition is for the origin to judge.
    this.mode = isConditional(headers) && plan.mode !== "only-if-cached" ? "reload" : plan.mode
    this.usesCache =
      (cacheKey !== undefined || (isRead(method) && payload === undefined)) &&
      plan.mode !== "no-store" &&
      plan.intake !== "download" &&
      !this.directives.noStore
    this.merges = (merge ?? isRead(method)) && plan.intake !== "download" && isComparable(payload)
    this.wantsToken = auth !== undefined && headers[auth.header] === undefined && auth.origins.has(url.origin)
    const asked = url === target.url ? this.href : targetOf(target.url)
    this.key = { name: cacheKey ?? asked, partition: this.partition(asked) }
  }

  get mayResend(): boolean {
    return (this.plan.request.idempotent ?? isIdempotent(this.method)) && this.target.payload?.oneShot !== true
  }

  withToken(token: string | undefined): Hop {
    return new Hop(this.settings, this.plan, this.target, this.url, token)
  }

  withHeaders(headers: Fields): Hop {
    return new Hop(this.settings, this.plan, { ...this.target, headers }, this.url)
  }

  savedAs(path: string): Hop {
    return new Hop(this.settings, { ...this.plan, savedAs: path }, this.target, this.url)
  }

  withMode(mode: CacheMode): Hop {
    return new Hop(this.settings, { ...this.plan, mode }, this.target, this.url)
  }

  /** Equal for requests that would put the same thing on the wire under the same policy. */
  mergeKey(): string {
    const { headers, key, plan, settings, target } = this
    const { freshness } = plan.request
    const policy = plan.rules === settings.rules || plan.rules.key === settings.rules.key ? "" : plan.rules.key
    let text = `${this.method} ${this.href} ${key.partition} ${plan.mode} ${plan.intake} ${plan.redirect} `
    text += `${plan.maxBodyBytes} ${this.mayResend} ${policy} ${freshness === undefined ? "" : overrideKey(freshness)}`
    if (target.payload?.content instanceof Uint8Array) text += `\nbody ${hash("sha256", target.payload.content)}`
    if (target.cacheKey !== undefined) text += `\nkey ${JSON.stringify(target.cacheKey)}`
    if (headers === settings.headers) return text
    for (const name of Object.keys(headers).sort()) {
      // The partition stands for the credentials.
      if (headers[name] === settings.headers[name] || settings.credentialHeaders.includes(name)) continue
      if (!TRACE_HEADER.test(name)) text += `\n${name}:${headers[name]}`
    }
    return text
  }

  /** A digest of all that makes this another resource, or another person's view of it, under the same name. */
  private partition(asked: string): string {
    const { headers, settings, target } = this
    let facts = settings.identity && `identity ${settings.identity}\n`
    if (!isRead(this.method)) facts += `method ${this.method}\n`
    if (this.href !== asked && target.cacheKey === undefined) facts += `url ${this.href}\n`
    if (headers.host !== undefined) facts += `host:${headers.host}\n`
    if (headers !== settings.headers) {
      for (const name of settings.credentialHeaders) {
        if (headers[name] !== undefined) facts += `${name}:${headers[name]}\n`
      }
    }
    return facts && hash("sha256", facts, "base64url")
  }
}
