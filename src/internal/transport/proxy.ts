import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import { parseNoProxy } from "../http/noProxy.js"
import { basicCredentials, parseHttpUrl, redactUrl } from "../http/url.js"
import { coded } from "./wire.js"

/** Proxy URLs by the scheme of the request, in place of the environment's. */
export interface Proxies {
  readonly http?: string | undefined
  /** Default: the one for `http`. */
  readonly https?: string | undefined
  /** Hosts to reach directly, written as in NO_PROXY. Default: that variable. */
  readonly noProxy?: string | undefined
}

export interface Proxy {
  /** Without credentials. */
  readonly url: URL
  readonly headers: { readonly "proxy-authorization"?: string }
}

/** The proxy for a URL, if it has one. It throws for one that cannot be used. */
export type ProxyFor = (url: URL) => Proxy | undefined

const fromEnvironment = (name: string) => process.env[name.toLowerCase()] || process.env[name]

/** Takes "host:3128" as curl does, and a password that nobody has escaped. */
const parse = (name: string, text: string | undefined): Proxy | check.Invalid | undefined => {
  if (!text?.trim()) return undefined
  const [, scheme = "http://", userinfo = "", host] = /^(\w+:\/\/)?(?:(.*)@)?(.*)$/s.exec(text.trim()) ?? []
  const url = parseHttpUrl(`${scheme}${host}`)
  if (url === undefined) return check.invalid(name, "an http or https URL", redactUrl(`${scheme}${host}`))
  const [username = "", ...rest] = Buffer.from(userinfo).toString("latin1").split(":")
  const basic = basicCredentials({ username, password: rest.join(":") })
  return { url, headers: basic === undefined ? {} : { "proxy-authorization": basic } }
}

const ofOption = (text: unknown): Proxy | undefined => {
  if (text !== undefined && typeof text !== "string" && !(text instanceof URL)) {
    throw check.invalid("proxy", "a URL, { http, https, noProxy } or false", text)
  }
  const proxy = parse("proxy", text?.toString())
  if (proxy instanceof check.Invalid) throw proxy
  return proxy
}

const ofVariable = (name: string) => parse(`the proxy in ${name}`, fromEnvironment(name))

const known = knownNames<Proxies>("proxy", { http: 1, https: 1, noProxy: 1 })

/** A bad option is refused now. A bad variable fails only the requests that would use it. */
export const proxiesOf = (option: string | URL | Proxies | false | undefined): ProxyFor => {
  if (option === false) return () => undefined
  const given = typeof option === "object" && !(option instanceof URL) ? option : undefined
  known.note(given)
  const [http, https = http] =
    option === undefined
      ? [ofVariable("HTTP_PROXY"), ofVariable("HTTPS_PROXY")]
      : [ofOption(given ? given.http : option), ofOption(given?.https)]
  const isDirect = parseNoProxy(String(given?.noProxy ?? fromEnvironment("NO_PROXY") ?? ""))
  return (url) => {
    const proxy = url.protocol === "https:" ? https : http
    if (proxy === undefined || isDirect(url)) return undefined
    if (!(proxy instanceof check.Invalid)) return proxy
    throw coded("UND_ERR_INVALID_ARG", `${proxy.message}; set the proxy option, or list the host in NO_PROXY`)
  }
}
