/** An http or https URL, or undefined for anything else. */
export const parseHttpUrl = (text: string, base?: string): URL | undefined => {
  try {
    const url = new URL(text, base)
    return url.protocol === "http:" || url.protocol === "https:" ? url : undefined
  } catch {
    return undefined
  }
}

export const hasScheme = (text: string): boolean => /^\s*[a-z][a-z\d+.-]*:\/\//i.test(text)

/** A URL without a scheme goes below the base's path, and after the base's query. It cannot name another host. */
export const underBase = (text: string, base: URL | undefined): string => {
  if (base === undefined || hasScheme(text)) return text
  const [, path = "", query = ""] = /^([^?#]*)\??([^#]*)/.exec(text.trim()) ?? []
  const [start = ""] = base.href.split(/[?#]/, 1)
  const address = path === "" ? start : `${start.replace(/\/+$/, "")}/${path.replace(/^\/+/, "")}`
  const search = [base.search.slice(1), query].filter((it) => it !== "").join("&")
  return search === "" ? address : `${address}?${search}`
}

/** A URL as the origin sees it: no user, no password, no fragment. */
export const targetOf = (url: URL): string =>
  url.username === "" && url.password === "" && !url.href.includes("#")
    ? url.href
    : url.origin + url.pathname + url.search

/** The host without the brackets of an IPv6 address. */
export const addressOf = ({ hostname }: URL): string => (hostname.startsWith("[") ? hostname.slice(1, -1) : hostname)

export const portOf = ({ port, protocol }: URL): number => Number(port || (protocol === "https:" ? 443 : 80))

const percentDecode = (text: string): string =>
  text.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))

/** The Basic credentials that a URL's user and password stand for (RFC 7617). */
export const basicCredentials = ({ password, username }: Pick<URL, "password" | "username">): string | undefined =>
  username === "" && password === "" ? undefined : `Basic ${btoa(percentDecode(`${username}:${password}`))}`

/** A URL that is safe to show: no user, password, query value or fragment. It need not be well formed. */
export const redactUrl = (text: string): string => {
  // In a malformed URL an unescaped "/", "?" or "#" may be part of the password.
  const userinfo = URL.canParse(text) && text.includes("//") ? /^([^/?#]*\/\/)[^/?#]*@/ : /^([^/]*\/\/)?.*@/s
  const [address = ""] = text.replace(userinfo, "$1").split("#")
  const queryAt = address.indexOf("?")
  if (queryAt < 0) return address
  const names = address.slice(queryAt + 1).split("&")
  const hidden = names.map((pair) => `${pair.slice(0, pair.indexOf("=") + 1)}REDACTED`)
  return `${address.slice(0, queryAt)}?${hidden.join("&")}`
}
