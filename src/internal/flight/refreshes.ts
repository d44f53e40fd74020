/** Requests that go on behind a caller's back: the only ones that have a fiber of their own. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { VolleyError } from "../../VolleyError.js"
import { idOf } from "../cache/store.js"
import type { Answer } from "../description/answer.js"
import type * as Fx from "../effect/index.js"
import type { Hop } from "../request/hop.js"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import type { Work } from "../concurrency/work.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { type Caller, makeCaller, UNAWAITED } from "../caller/caller.js"
import { startDeadline } from "../caller/callers.js"

/** Bounds a refresh whose policy sets no bound at all. */
const MAX_UNTIMED_MILLIS = 60_000

type Refreshed = Effect.Effect<Answer, VolleyError>

export const makeRefreshes = (fork: Fork, work: Work, timers: Timers, telemetry: Telemetry) => {
  const all = new Map<Caller, Fx.Fiber<Answer, VolleyError>>()
  const entries = new Set<string>()

  /** Gives its result to a caller who follows it. For any other, an entry has one refresh at a time. */
  const start = (hop: Hop, cause: Caller, send: (behind: Caller) => Refreshed): Refreshed | undefined => {
    const { follows, rules, urgency } = hop.plan
    const id = idOf(hop.key)
    if (!follows && entries.has(id)) return undefined
    const behind = makeCaller(cause.id, cause.request, follows ? urgency : UNAWAITED, timers.now(), cause.runtime)
    const isUntimed = rules.deadlineMillis === Infinity && rules.timeoutMillis === Infinity
    behind.trace = follows ? cause.trace : telemetry.silenced(cause)
    startDeadline(behind, isUntimed && !follows ? MAX_UNTIMED_MILLIS : rules.deadlineMillis, timers)
    const isOnly = !entries.has(id)
    entries.add(id)
    work.begin()
    const fiber = fork(Effect.suspend(() => send(behind)))
    all.set(behind, fiber)
    fiber.addObserver((exit) => {
      all.delete(behind)
      if (isOnly) entries.delete(id)
      timers.cancel(behind.deadline)
      const succeeded = Exit.isSuccess(exit) && exit.value.message.status < 400
      if (!follows) telemetry.mark(cause, { _tag: "Refreshed", succeeded })
      work.end()
    })
    return follows ? Effect.flatten(Fiber.await(fiber)) : undefined
  }

  const giveUp = (which: "all" | "unsent"): Effect.Effect<void> =>
    Effect.suspend(() =>
      Fiber.interruptAll(
        [...all].flatMap(([{ sentAt }, fiber]) => (which === "all" || sentAt === undefined ? [fiber] : []))
      )
    )

  return { start, giveUp }
}

export type Refreshes = ReturnType<typeof makeRefreshes>
