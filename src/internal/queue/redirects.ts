import { LimitError, NetworkError, type VolleyError } from "../../VolleyError.js"
import type { Head } from "../http/message.js"
import { acrossOrigins, follow } from "../http/redirect.js"
import { Hop, rewrite } from "../request/hop.js"
import type { Settings } from "../request/settings.js"
import type { Call } from "./call.js"

// The Fetch standard's.
const MAX_REDIRECTS = 20

/** The hop that a redirect leads to, or why the call will not go there. */
export const nextHop = (call: Call, head: Head, settings: Settings): Hop | VolleyError => {
  const { href, method, plan, target, url } = call.hop
  const refuse = (why: string) =>
    new NetworkError({ ...call.facts, reason: `the ${head.status} redirect was not followed: ${why}` })
  if (plan.redirect === "error") return refuse('the redirect option is "error"')
  const visited = (call.visited = [...(call.visited ?? []), href])
  if (visited.length > MAX_REDIRECTS) {
    if (new Set(visited).size < visited.length) return refuse("the redirects go round in a loop; check the server")
    const reason = `there were more than ${MAX_REDIRECTS} redirects; follow them yourself with redirect: "manual"`
    return new LimitError({ ...call.facts, reason, limit: "redirects", max: MAX_REDIRECTS })
  }
  // The target's headers, so that the Authenticator decides anew about its token.
  const next = follow({ url, method, headers: target.headers }, head)
  if (next._tag === "Refuse") return refuse(next.reason)
  const payload = next.keepsBody ? target.payload : undefined
  if (payload?.oneShot) return refuse("a stream body cannot be sent again; send bytes, or use the final URL")
  const to = rewrite(next.url, settings)
  const headers = to.origin === url.origin ? next.headers : acrossOrigins(next.headers, settings.credentialHeaders)
  return new Hop(settings, plan, { url: next.url, method: next.method, headers, payload, cacheKey: undefined }, to)
}
