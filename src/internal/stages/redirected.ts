import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { LimitError, NetworkError, type VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import type { Head } from "../http/message.js"
import { follow, isRedirect } from "../http/redirect.js"
import { redactUrl } from "../http/url.js"
import { type Caller, factsOf, withTotals } from "../caller/caller.js"
import type { Invalidations } from "./state/invalidations.js"
import { type Hop, makeHop, withPlan } from "../request/hop.js"
import { forOtherOrigin, rewrite } from "../request/target.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Stage } from "./stage.js"

// The Fetch standard's.
const MAX_REDIRECTS = 20

/** The redirects so far, oldest first. */
type Chain = ReadonlyArray<{ readonly hop: Hop; readonly answer: Answer }>

/** The hop that the chain's last redirect leads to, or why the caller will not go there. */
const nextHop = ({ method, origin, plan, target, url }: Hop, head: Head, chain: Chain, caller: Caller) => {
  const refuse = (why: string) =>
    Exit.fail(new NetworkError({ ...factsOf(caller), reason: `the ${head.status} redirect was not followed: ${why}` }))
  if (plan.redirect === "error") return refuse('the redirect option is "error"')
  if (chain.length > MAX_REDIRECTS) {
    const loops = new Set(chain.map(({ hop }) => hop.href)).size < chain.length
    if (loops) return refuse("the redirects go round in a loop; check the server")
    const reason = `there were more than ${MAX_REDIRECTS} redirects; follow them yourself with redirect: "manual"`
    return Exit.fail(new LimitError({ ...factsOf(caller), reason, limit: "redirects", max: MAX_REDIRECTS }))
  }
  const next = follow({ url, method, headers: target.headers }, head)
  if (next._tag === "Refuse") return refuse(next.reason)
  const payload = next.keepsBody ? target.payload : undefined
  if (payload?.oneShot) return refuse("a stream body cannot be sent again; send bytes, or use the final URL")
  const to = rewrite(next.url, plan.settings)
  const headers = to.origin === origin ? next.headers : forOtherOrigin(next.headers, plan.settings)
  return Exit.succeed(makeHop(plan, { url: next.url, method: next.method, headers, payload, cacheKey: undefined }, to))
}

/** A chain is one answer, as stale as its stalest hop. */
const joined = (chain: Chain, last: Answer, caller: Caller): Answer => {
  const all = [...chain.map(({ answer }) => answer), last]
  const isRefreshing = all.some(({ refreshes }) => refreshes !== undefined)
  return {
    ...withTotals(last, caller),
    redirects: chain.length,
    source: all.some(({ source }) => source === "stale") ? "stale" : last.source,
    refreshes: isRefreshing ? all.flatMap(({ refreshes = [] }) => refreshes) : undefined
  }
}

const hasFailed = (exit: Exit.Exit<Answer, VolleyError>, caller: Caller): boolean =>
  caller.aborted === undefined && (Exit.isFailure(exit) || (exit.value.wire?.status ?? 0) >= 400)

/** Follows redirects by Fetch's rules. Each hop has its own token, cache entry, flight and origin limits. */
export const redirected =
  (invalidations: Invalidations, telemetry: Telemetry): Stage =>
  (next) => {
    const follows = (hop: Hop, answer: Answer) => isRedirect(answer.message) && hop.plan.redirect !== "manual"

    /** Goes on from the answer to `hop`. */
    const proceed = (hop: Hop, answer: Answer, before: Chain, caller: Caller): Effect.Effect<Answer, VolleyError> =>
      Effect.gen(function* () {
        if (!follows(hop, answer)) return joined(before, answer, caller)
        answer.stream?.cancel()
        const chain = [...before, { hop, answer }]
        const to = yield* nextHop(hop, answer.message, chain, caller)
        if (to.usesCache) invalidations.noteRedirect(hop.key.name, to.key.name)
        telemetry.mark(caller, { _tag: "Redirected", to: redactUrl(to.href) })
        const rest = Effect.flatMap(next(to, caller), (it) => proceed(to, it, chain, caller))
        if (answer.wire !== undefined || hop.mode === "only-if-cached") return yield* rest

        // The redirect was a stored one, so a failure behind it may only mean that it is out of date.
        const exit = yield* Effect.exit(rest)
        if (!hasFailed(exit, caller)) return yield* exit
        const failedBody = caller.body
        const again = yield* Effect.option(next(withPlan(hop, { mode: "reload" }), caller))
        const { headers, status } = again._tag === "Some" ? again.value.message : answer.message
        if (again._tag === "Some" && status < 400 && headers.location !== answer.message.headers.location) {
          failedBody?.cancel()
          return yield* proceed(hop, again.value, before, caller)
        }
        if (again._tag === "Some") again.value.stream?.cancel()
        caller.body = failedBody
        return yield* exit
      })

    return (hop, caller) =>
      Effect.flatMap(next(hop, caller), (answer) =>
        follows(hop, answer) ? proceed(hop, answer, [], caller) : Exit.succeed(answer)
      )
  }
