import { type Fields, type Head, isRead, without } from "./message.js"
import { parseHttpUrl, targetOf } from "./url.js"

export type Redirect =
  | {
      readonly _tag: "Follow"
      readonly url: URL
      readonly method: string
      readonly headers: Fields
      readonly keepsBody: boolean
    }
  | { readonly _tag: "Refuse"; readonly reason: string }

const BODY_HEADERS = ["content-encoding", "content-language", "content-length", "content-location", "content-type"]

export const isRedirect = ({ headers, status }: Head): boolean =>
  ((status >= 301 && status <= 303) || status === 307 || status === 308) && headers.location !== undefined

/** Header bytes arrive as Latin-1. Raw ones, in whatever charset, are escaped as they are, as browsers do. */
export const locate = (location: string, base: string): URL | undefined => {
  // Some stacks join a repeated field before it gets here.
  const [first = "", ...others] = location.split(", ")
  const single = others.every((it) => it === first) ? first : location
  const isBytes = !/[^\0-\xff]/.test(single)
  return parseHttpUrl(
    isBytes ? single.replace(/[\x80-\xff]/g, (it) => `%${it.charCodeAt(0).toString(16).toUpperCase()}`) : single,
    base
  )
}

/** The Fetch standard's "HTTP-redirect fetch": the request that a redirect asks for. */
export const follow = (
  from: { readonly url: URL; readonly method: string; readonly headers: Fields },
  head: Head
): Redirect => {
  const url = locate(head.headers.location ?? "", targetOf(from.url))
  if (url === undefined) return { _tag: "Refuse", reason: "its Location is not an http or https URL" }
  if (url.username !== "" || url.password !== "") return { _tag: "Refuse", reason: "its Location holds credentials" }
  const becomesGet = head.status === 303 ? !isRead(from.method) : head.status <= 302 && from.method === "POST"
  const headers = becomesGet ? without(from.headers, (name) => BODY_HEADERS.includes(name)) : from.headers
  return { _tag: "Follow", url, method: becomesGet ? "GET" : from.method, headers, keepsBody: !becomesGet }
}

/** Where a response to this URL redirects, if it does. */
export const locationOf = (head: Head, url: string): string | undefined => {
  const to = isRedirect(head) ? locate(head.headers.location ?? "", url) : undefined
  return to && targetOf(to)
}

/** RFC 9111 §4.4: the URLs that a successful unsafe request outdates. Other origins are not its to touch. */
export const outdatedBy = (url: URL, head: Head): Array<string> => {
  const urls = new Set([targetOf(url)])
  for (const location of [head.headers.location, head.headers["content-location"]]) {
    const other = location === undefined ? undefined : locate(location, url.href)
    if (other?.origin === url.origin) urls.add(targetOf(other))
  }
  return [...urls]
}

/** Whether a redirect says that the resource itself is elsewhere, and so nothing of what became of the request. */
export const isMove = (from: URL, { headers, status }: Head): boolean => {
  if (status !== 302) return status === 301
  const to = locate(headers.location ?? "", from.href)
  return to !== undefined && to.origin !== from.origin && to.pathname === from.pathname
}
