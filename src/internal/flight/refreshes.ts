/** Refreshes: requests that go on in the background, after their caller has been given a stale response. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { VolleyError } from "../../VolleyError.js"
import { idOf } from "../cache/store.js"
import { type Caller, makeCaller, rankOf, UNAWAITED } from "../caller/caller.js"
import { startDeadline } from "../caller/callers.js"
import { unawaited } from "../caller/context.js"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import type { Work } from "../concurrency/work.js"
import type { Answer } from "../description/answer.js"
import type * as Fx from "../effect/index.js"
import type { Hop } from "../request/hop.js"
import type { Telemetry } from "../telemetry/telemetry.js"

/** Bounds a refresh whose policy sets no bound at all. */
const MAX_UNTIMED_MILLIS = 60_000

type Refreshed = Effect.Effect<Answer, VolleyError>

export const makeRefreshes = (fork: Fork, work: Work, timers: Timers, telemetry: Telemetry) => {
  const fibers = new Map<Caller, Fx.Fiber<Answer, VolleyError>>()
  const refreshingEntries = new Set<string>()

  /** A refresh that its caller wants to hear of keeps that caller's place in line. Any other goes last. */
  const backgroundCallerFor = ({ plan: { rules, wantsRefresh } }: Hop, cause: Caller): Caller => {
    const background = makeCaller({
      id: cause.id,
      request: cause.request,
      baseUrl: cause.baseUrl,
      context: wantsRefresh ? cause.context : unawaited(cause.context),
      nestedIn: wantsRefresh ? cause.nestedIn : [],
      rank: wantsRefresh ? cause.rank : rankOf(UNAWAITED, cause.id),
      startedAt: timers.now()
    })
    const isUntimed = rules.deadlineMillis === Infinity && rules.timeoutMillis === Infinity
    background.trace = wantsRefresh ? cause.trace : telemetry.silenced(cause)
    startDeadline(background, isUntimed && !wantsRefresh ? MAX_UNTIMED_MILLIS : rules.deadlineMillis, timers)
    return background
  }

  /** Gives its result to a caller who wants it. For any other, an entry has one refresh at a time. */
  const start = (hop: Hop, cause: Caller, send: (background: Caller) => Refreshed): Refreshed | undefined => {
    const { wantsRefresh } = hop.plan
    const entryId = idOf(hop.key)
    const isFirst = !refreshingEntries.has(entryId)
    if (!wantsRefresh && !isFirst) return undefined

    const background = backgroundCallerFor(hop, cause)
    refreshingEntries.add(entryId)
    work.begin()
    const fiber = fork(Effect.suspend(() => send(background)))
    fibers.set(background, fiber)

    fiber.addObserver((exit) => {
      fibers.delete(background)
      if (isFirst) refreshingEntries.delete(entryId)
      timers.cancel(background.deadline)
      const succeeded = Exit.isSuccess(exit) && exit.value.message.status < 400
      if (!wantsRefresh) telemetry.mark(cause, { _tag: "Refreshed", succeeded })
      work.end()
    })
    return wantsRefresh ? Effect.flatten(Fiber.await(fiber)) : undefined
  }

  const giveUp = (which: "all" | "unsent"): Effect.Effect<void> =>
    Effect.suspend(() => {
      const picked = [...fibers].filter(([background]) => which === "all" || background.sentAt === undefined)
      return Fiber.interruptAll(picked.map(([, fiber]) => fiber))
    })

  return { start, giveUp }
}

export type Refreshes = ReturnType<typeof makeRefreshes>
