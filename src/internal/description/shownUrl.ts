/** How every error, event and log line names a request's URL. */
import { toPairs, type UrlParams } from "../effect/index.js"
import { redactUrl, underBase } from "../http/url.js"

interface Addressed {
  readonly url: string
  /** A user's own error may carry a request that was put together by hand, and has none. */
  readonly urlParams: UrlParams.UrlParams | undefined
}

/** The whole URL, with the queue's base and the request's parameters, but without its secrets. */
export const shownUrl = ({ url, urlParams }: Addressed, baseUrl: URL | undefined): string => {
  const address = redactUrl(underBase(url, baseUrl))
  const params = urlParams ? toPairs(urlParams).map(([name]) => `${encodeURIComponent(name)}=REDACTED`) : []
  if (params.length === 0) return address
  return `${address}${address.includes("?") ? "&" : "?"}${params.join("&")}`
}
