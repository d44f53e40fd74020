/** Where processes share a store, lets one of them at a time fetch a key. The others then find it stored. */
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import type { GuardedCache } from "../cache/guardedCache.js"
import { mayBeStored } from "../http/storing.js"
import { isBounded } from "../flight/relay.js"
import type { Unshareable } from "./state/unshareable.js"
import type { Fork } from "../concurrency/fork.js"
import { endOf } from "../concurrency/completion.js"
import type { Work } from "../concurrency/work.js"
import type { ExchangeStage } from "./stage.js"

/** A store bounds this wait itself. This is for one that does not. */
const MAX_WAIT_MILLIS = 120_000

export const leased = (cache: GuardedCache, unshareable: Unshareable, fork: Fork, work: Work): ExchangeStage => {
  const { lease } = cache.store
  if (lease === undefined) return identity
  return (next) => (attempt) => {
    const { hop } = attempt
    const mayWait = hop.usesCache && hop.merges && (hop.mode === "default" || hop.mode === "force-cache")
    if (!mayWait || unshareable.isUnstored(hop)) return next(attempt)

    let held: Effect.Effect<void> | undefined
    const release = () => {
      const releasing = held
      held = undefined
      if (releasing === undefined) return
      work.begin()
      // The others read the key as soon as it is free.
      const write = cache.lastChangeOf(hop.key)
      const written = write === undefined ? Effect.void : endOf([write])
      const released = cache.guard.run(() => releasing)
      fork(Effect.andThen(written, released)).addObserver(work.end)
    }
    const take = () =>
      Effect.uninterruptibleMask((restore) =>
        Effect.map(restore(lease(hop.key)), (releasing) => {
          held = releasing
          attempt.controls.defer(release)
        })
      )

    return Effect.gen(function* () {
      yield* cache.guard.run(take, MAX_WAIT_MILLIS)
      const answer = yield* next({ ...attempt, hop: { ...hop, wasStored: true } })
      const { message, stream } = answer
      if (stream && !(isBounded(message, hop.plan.maxBodyBytes) && mayBeStored(message, hop))) release()
      return answer
    })
  }
}
