/** Follows redirects by Fetch's rules. Each hop has its own token, cache entry, flight and origin limits. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { LimitError, NetworkError, type VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf, withTotals } from "../caller/caller.js"
import type { Answer } from "../description/answer.js"
import { follow, isRedirect } from "../http/redirect.js"
import { redactUrl } from "../http/url.js"
import { type Hop, makeHop, withPlan } from "../request/hop.js"
import { fateOf, isWrite, mayHaveActed, mayResend } from "../request/resend.js"
import { forOtherOrigin, rewrite } from "../request/target.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Stage } from "./stage.js"
import type { Invalidations } from "./state/invalidations.js"

// The Fetch standard's.
const MAX_REDIRECTS = 20

interface Step {
  readonly hop: Hop
  readonly answer: Answer
}

/** The redirects so far, oldest first. */
type Chain = ReadonlyArray<Step>

type Answering = Effect.Effect<Answer, VolleyError>

const isFollowed = ({ answer, hop }: Step): boolean => isRedirect(answer.message) && hop.plan.redirect !== "manual"

/** Whether following a redirect would count a GET of the new URL as the write, or send the write a second time. */
const wouldFakeOrRepeat = ({ answer, hop }: Step, nextMethod: string): boolean => {
  const fate = fateOf(hop, answer.message)
  return nextMethod === hop.method ? mayHaveActed(fate) && isWrite(hop.plan.request, hop.method) : fate === "in doubt"
}

/** The hop that the chain's last redirect leads to, or why the caller will not go there. */
const nextHop = ({ answer, hop }: Step, chain: Chain, caller: Caller): Exit.Exit<Hop, VolleyError> => {
  const { method, origin, plan, target, url } = hop
  const refuse = (why: string) => {
    const reason = `the ${answer.message.status} redirect was not followed: ${why}`
    return Exit.fail(new NetworkError({ ...factsOf(caller), reason }))
  }
  if (plan.redirect === "error") return refuse('the redirect option is "error"')
  if (chain.length > MAX_REDIRECTS) {
    const loops = new Set(chain.map((step) => step.hop.href)).size < chain.length
    if (loops) return refuse("the redirects go round in a loop; check the server")
    const reason = `there were more than ${MAX_REDIRECTS} redirects; follow them yourself with redirect: "manual"`
    return Exit.fail(new LimitError({ ...factsOf(caller), reason, limit: "redirects", max: MAX_REDIRECTS }))
  }

  const next = follow({ url, method, headers: target.headers }, answer.message)
  if (next._tag === "Refuse") return refuse(next.reason)
  if (plan.item !== undefined && wouldFakeOrRepeat({ answer, hop }, next.method)) {
    return refuse(`this write may or may not have been carried out; send such writes to ${redactUrl(next.url.href)}`)
  }
  if (next.keepsBody && !mayResend(hop, "turned down")) {
    return refuse("a stream body cannot be sent again; send bytes, or use the final URL")
  }
  const payload = next.keepsBody ? target.payload : undefined
  const to = rewrite(next.url, plan.settings)
  const headers = to.origin === origin ? next.headers : forOtherOrigin(next.headers, plan.settings)
  return Exit.succeed(makeHop(plan, { url: next.url, method: next.method, headers, payload, cacheKey: undefined }, to))
}

/** Makes one answer of a chain, as stale as its stalest hop, and notes where its caller would have to ask again. */
const conclude = (redirects: Chain, last: Step, caller: Caller): Answer => {
  const all = [...redirects, last]
  // Asking again at one hop goes on through the later ones, so it cannot start before a write that has been sent.
  const lastWrite = all.findLastIndex(({ answer, hop }) => answer.wire && !mayResend(hop, "in doubt"))
  const refreshing = all.slice(lastWrite + 1).filter(({ answer }) => answer.refreshes !== undefined)
  caller.lastHop = last.hop
  caller.refreshedHop = refreshing[0]?.hop
  return {
    ...withTotals(last.answer, caller),
    redirects: redirects.length,
    source: all.some(({ answer }) => answer.source === "stale") ? "stale" : last.answer.source,
    refreshes: refreshing.length === 0 ? undefined : refreshing.flatMap(({ answer }) => answer.refreshes ?? [])
  }
}

const hasFailed = (exit: Exit.Exit<Answer, VolleyError>): boolean =>
  Exit.isFailure(exit) || (exit.value.wire?.status ?? 0) >= 400

export const redirected =
  (invalidations: Invalidations, telemetry: Telemetry): Stage =>
  (next) => {
    /** Goes on from a step, which comes after the redirects in `before`. */
    const proceed = (step: Step, before: Chain, caller: Caller): Answering =>
      Effect.gen(function* () {
        if (!isFollowed(step)) return conclude(before, step, caller)
        const { answer, hop } = step
        answer.stream?.cancel()

        const chain = [...before, step]
        const to = yield* nextHop(step, chain, caller)
        if (to.usesCache) invalidations.noteRedirect(hop.key.name, to.key.name)
        telemetry.mark(caller, { _tag: "Redirected", to: redactUrl(to.href) })

        const rest = Effect.flatMap(next(to, caller), (reached) => proceed({ hop: to, answer: reached }, chain, caller))
        const exit = yield* Effect.exit(rest)

        // A failure behind a stored redirect may only mean that the redirect is out of date.
        const wasStored = answer.wire === undefined && hop.mode !== "only-if-cached"
        const mayAskAgain = caller.aborted === undefined && mayResend(hop, "in doubt")
        return yield* wasStored && mayAskAgain && hasFailed(exit) ? reload(step, before, caller, exit) : exit
      })

    /** Asks the origin where a stored redirect leads now. If that is the same place, the failure stands. */
    const reload = ({ answer: stored, hop }: Step, before: Chain, caller: Caller, failure: Answering): Answering =>
      Effect.gen(function* () {
        const failedBody = caller.body
        const reloaded = yield* Effect.option(next(withPlan(hop, { mode: "reload" }), caller))
        const answer = reloaded._tag === "Some" ? reloaded.value : undefined
        const { headers, status } = (answer ?? stored).message
        if (answer !== undefined && status < 400 && headers.location !== stored.message.headers.location) {
          failedBody?.cancel()
          return yield* proceed({ hop, answer }, before, caller)
        }
        answer?.stream?.cancel()
        caller.body = failedBody
        return yield* failure
      })

    return (hop, caller) =>
      Effect.flatMap(next(hop, caller), (answer) => {
        if (isFollowed({ hop, answer })) return proceed({ hop, answer }, [], caller)
        caller.lastHop = hop
        caller.refreshedHop = answer.refreshes === undefined ? undefined : hop
        return Exit.succeed(answer)
      })
  }
