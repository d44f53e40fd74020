/** Checks a request, before anything is sent. */
import * as Headers from "@effect/platform/Headers"
import type * as Request from "../../Request.js"
import type { Refresh } from "../description/answer.js"
import * as check from "../description/check.js"
import type { Rules } from "../description/types.js"
import { type Fields, isFieldValue, isToken } from "../http/message.js"
import { CACHE_MODES, type CacheMode } from "../http/freshness.js"
import { isCredential } from "../http/sharing.js"
import { basicCredentials, parseHttpUrl, redactUrl } from "../http/url.js"
import { isParser } from "../parse/parser.js"
import { type Payload, payloadOf } from "./payload.js"
import { rulesOf, type Settings } from "./settings.js"

/** How a caller takes the body: whole for a parser, as it arrives, or as it arrives while holding a dispatcher. */
export type Intake = "whole" | "stream" | "download"

/** What holds for a request through all its redirects. */
export interface Plan {
  readonly settings: Settings
  readonly request: Request.Any
  readonly intake: Intake
  readonly rules: Rules
  readonly mode: CacheMode
  /** 0 for the most urgent. */
  readonly urgency: number
  readonly redirect: NonNullable<Request.Options["redirect"]>
  readonly maxBodyBytes: number
  /** After a soft-expired response, its caller wants the refreshed one too. */
  readonly follows: boolean
  /** Set when it comes back for that: the refreshes that it set off. */
  readonly awaits?: ReadonlyArray<Refresh> | undefined
  /** The path of a download. */
  readonly savedAs?: string
}

/** What a request asks of one URL, before the rewriter and the Authenticator have had their say. */
export interface Target {
  readonly url: URL
  readonly method: string
  readonly headers: Fields
  readonly payload: Payload | undefined
  readonly cacheKey: string | undefined
}

const PRIORITIES = ["immediate", "high", "normal", "low"] as const
const REDIRECT_MODES = ["follow", "manual", "error"] as const

const checkType = (name: string, value: unknown, type: "boolean" | "string"): void => {
  if (value !== undefined && typeof value !== type) throw check.invalid(name, `a ${type}`, value)
}

export const planOf = (request: Request.Any, intake: Intake, follows: boolean, settings: Settings): Plan => {
  if (!isParser(request.parser)) throw check.invalid("the parser", "a Parser, such as Parser.json", request.parser)
  if (request.parser.problem !== undefined) throw request.parser.problem
  if (request.problem !== undefined) throw request.problem
  checkType("merge", request.merge, "boolean")
  checkType("idempotent", request.idempotent, "boolean")
  checkType("cacheKey", request.cacheKey, "string")
  return {
    settings,
    request,
    intake,
    follows,
    rules: request.retry === undefined ? settings.rules : rulesOf(request.retry),
    mode: check.oneOf("cache", request.cache ?? "default", CACHE_MODES),
    urgency: PRIORITIES.indexOf(check.oneOf("priority", request.priority, PRIORITIES)),
    redirect: check.oneOf("redirect", request.redirect ?? "follow", REDIRECT_MODES),
    maxBodyBytes: check.count("maxBodyBytes", request.maxBodyBytes ?? settings.maxBodyBytes, 0)
  }
}

export const checkUrl = (name: string, text: string): URL => {
  const url = parseHttpUrl(text)
  if (url === undefined) throw check.invalid(name, "an absolute http or https URL", redactUrl(text))
  return url
}

const urlOf = ({ url: text, urlParams }: Request.Any): URL => {
  const url = checkUrl("the URL", text)
  // Appended as text: `searchParams.append` would re-encode the query that is already there, and break a signature.
  if (urlParams.length > 0) {
    const query = new URLSearchParams(urlParams.map(([name, value]): [string, string] => [name, value]))
    url.search += `${url.search === "" ? "" : "&"}${String(query)}`
  }
  return url
}

const checkHeader = (name: string, value: unknown, { credentialHeaders }: Settings): string => {
  if (!isToken(name)) throw check.invalid("a header name", "an HTTP token", name)
  const text = typeof value === "number" ? String(value) : value
  if (typeof text === "string" && isFieldValue(text)) return text
  const expected = "one line of Latin-1 text"
  throw isCredential(name, credentialHeaders)
    ? new check.Invalid(`the header "${name}" must be ${expected}; look for a line break at its end`)
    : check.invalid(`the header "${name}"`, expected, value)
}

const headersOf = (request: Request.Any, url: URL, payload: Payload | undefined, settings: Settings): Fields => {
  const basic = basicCredentials(url)
  if (request.headers === Headers.empty && payload === undefined && basic === undefined) return settings.headers
  const headers = { ...settings.headers }
  if (basic !== undefined) headers.authorization = basic
  if (payload?.type) headers["content-type"] = checkHeader("content-type", payload.type, settings)
  for (const [name, value] of Object.entries(request.headers)) headers[name] = checkHeader(name, value, settings)
  // Only the body knows its own boundary and length.
  if (payload?.type?.includes("boundary=") && headers["content-type"] === "multipart/form-data") {
    headers["content-type"] = payload.type
  }
  if (payload?.length !== undefined) headers["content-length"] = String(payload.length)
  return headers
}

export const firstTarget = (request: Request.Any, settings: Settings): Target => {
  const { cacheKey, method } = request
  if (method !== "GET" && (typeof method !== "string" || !isToken(method) || method === "CONNECT")) {
    throw check.invalid("method", "an HTTP method other than CONNECT", method)
  }
  const url = urlOf(request)
  const payload = payloadOf(request.body)
  return { url, method, headers: headersOf(request, url, payload, settings), payload, cacheKey }
}
