/** What can be seen of the gate from outside it: by the waiting room, and by a batch that reports its progress. */
import type { Timers } from "../concurrency/timers.js"
import { lineNameOf } from "./gate.js"
import * as Holds from "./hold.js"
import { identify, type Key } from "./key.js"
import * as Limits from "./limits.js"

export const makeLookout = (
  isAdaptive: boolean,
  limitsOf: (origin: string) => Limits.Limits | undefined,
  timers: Timers
) => {
  const limitOf = (key: Key): Limits.RateLimit | undefined => {
    const limits = limitsOf(key.origin)
    return limits && Limits.find(limits, key, timers.now)
  }

  /** Equal for the requests that would wait for the same rate limit. */
  const lineOf = (key: Key): string => {
    if (!isAdaptive) return key.origin
    const limits = limitsOf(key.origin)
    if (limits !== undefined) identify(limits.credentials, key, false)
    return lineNameOf(key.origin, limitOf(key)?.name ?? key.identity)
  }

  const isHeld = (key: Key): boolean => {
    const limit = limitOf(key)
    return limit !== undefined && Limits.isHeld(limit)
  }

  const holdToScout = (key: Key): Holds.Hold | undefined => {
    const limit = limitOf(key)
    if (limit?.hold === undefined || limit.hold.scout !== undefined) return undefined
    return Holds.isLong(limit.limiter, timers.now()) ? limit.hold : undefined
  }

  const needsScout = (key: Key): boolean => holdToScout(key) !== undefined

  /** Whether a request should come to the gate out of turn, to find out if its route is held too. */
  const invitesScout = (key: Key): boolean => {
    const hold = holdToScout(key)
    return hold !== undefined && Holds.invite(hold, key, timers.now())
  }

  /** The time until an origin that holds such requests is tried again. */
  const heldForMillis = (key: Key): number | undefined => {
    const limit = limitOf(key)
    const now = timers.now()
    const until = limit && Limits.heldUntilOf(limit, now)
    return until === undefined ? undefined : until - now
  }

  return { lineOf, isHeld, needsScout, invitesScout, heldForMillis }
}

export type Lookout = ReturnType<typeof makeLookout>
