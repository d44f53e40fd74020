/**
 * The concurrency limits. A slot is one exchange's share of the queue's limit and of its origin's.
 *
 * A limit that the user names is strict. Under the defaults a slow exchange stops counting, up to a ceiling, so that a
 * slow server cannot block the others.
 */
import { Heap, type Ranked } from "../collections/heap.js"
import type { Timer, Timers } from "../concurrency/timers.js"
import type { Concurrency, Settings } from "../request/settings.js"

const SLOW_MILLIS = 250
const QUEUE_CEILING = 1024
const ORIGIN_CEILING = 512

/** An origin with this many slow exchanges goes behind the others, and leaves them the last of the slots. */
const MAX_SLOW_EXCHANGES = 8
const SLOW_ORIGIN_PENALTY = 2 ** 51
const SLOTS_FOR_FAST_ORIGINS = 256

/** The slots that are taken, in the whole queue or at one origin. */
export interface Usage {
  active: number
  slow: number
  /** The slow ones that no longer count against a default limit. */
  uncounted: number
  /** Those whose holders wait for a nested request. */
  lent: number
  /** Those whose holders wait to have them back. */
  reclaimed: number
}

/** Its rank is the time when it was taken. */
export interface Slot extends Ranked {
  readonly originUsage: Usage
  /** Its caller streams the body, as `fetch` does. */
  readonly isStreamed: boolean
  /** Called when its origin may have room for another exchange. */
  readonly onRoom: () => void
  loans: number
  isReleased: boolean
}

export const makeUsage = (): Usage => ({ active: 0, slow: 0, uncounted: 0, lent: 0, reclaimed: 0 })

/** A negative rank is a nested request's, for which a slot that is lent is a free one. */
const isFull = (usage: Usage, { isStrict, limit }: Concurrency, ceiling: number, rank: number): boolean => {
  const taken = rank < 0 ? usage.active - usage.lent : usage.active
  return isStrict ? taken >= limit : taken - usage.uncounted >= limit || taken >= ceiling
}

const hasRoomToReclaim = (usage: Usage, { isStrict, limit }: Concurrency): boolean =>
  !isStrict || usage.active - usage.lent - usage.reclaimed < limit

/** `onRoom` is called when a slot has become usable without being released. */
export const makeSlots = ({ concurrency, perOrigin }: Settings, timers: Timers, onRoom: () => void) => {
  const total = makeUsage()
  const notYetSlow = new Heap<Slot>()
  const reclaims = new Set<{ readonly slot: Slot; readonly onBack: () => void }>()
  const areBothStrict = concurrency.isStrict && perOrigin.concurrency.isStrict
  let slowCheck: Timer | undefined

  const countSlow = ({ isStreamed, originUsage }: Slot, change: number): void => {
    total.uncounted += change
    originUsage.slow += change
    // A batch should not press harder on an origin for being slow, but `fetch` has long polls to serve.
    if (isStreamed) originUsage.uncounted += change
  }

  const countLent = ({ originUsage }: Slot, change: number): void => {
    total.lent += change
    originUsage.lent += change
  }

  const countReclaimed = ({ originUsage }: Slot, change: number): void => {
    total.reclaimed += change
    originUsage.reclaimed += change
  }

  const handBack = (): void => {
    for (const reclaim of reclaims) {
      const { onBack, slot } = reclaim
      const hasRoom = hasRoomToReclaim(total, concurrency) && hasRoomToReclaim(slot.originUsage, perOrigin.concurrency)
      if (!hasRoom && !slot.isReleased) continue
      reclaims.delete(reclaim)
      countReclaimed(slot, -1)
      onBack()
    }
  }

  const reclaim = (slot: Slot, onBack: () => void): void => {
    reclaims.add({ slot, onBack })
    countReclaimed(slot, 1)
    handBack()
  }

  const markSlow = (): void => {
    slowCheck = undefined
    const slowSince = timers.now() - SLOW_MILLIS
    for (let slot = notYetSlow.first; slot !== undefined && slot.rank <= slowSince; slot = notYetSlow.first) {
      notYetSlow.remove(slot)
      countSlow(slot, 1)
      slot.onRoom()
    }
    onRoom()
  }

  /** Slow exchanges matter only while jobs are waiting, so no timer runs at other times. */
  const watchForSlow = (areJobsWaiting: boolean): void => {
    const oldest = areJobsWaiting && !areBothStrict ? notYetSlow.first : undefined
    if (oldest === undefined) {
      timers.cancel(slowCheck)
      slowCheck = undefined
      return
    }
    slowCheck ??= timers.at(oldest.rank + SLOW_MILLIS, markSlow)
  }

  const take = (originUsage: Usage, isStreamed: boolean, onOriginRoom: () => void, now: number): Slot => {
    const slot = {
      rank: now,
      heapIndex: -1,
      originUsage,
      isStreamed,
      onRoom: onOriginRoom,
      loans: 0,
      isReleased: false
    }
    total.active++
    originUsage.active++
    notYetSlow.add(slot)
    return slot
  }

  const release = (slot: Slot): void => {
    slot.isReleased = true
    total.active--
    slot.originUsage.active--
    if (!notYetSlow.remove(slot)) countSlow(slot, -1)
    if (slot.loans > 0) countLent(slot, -1)
    if (reclaims.size > 0) handBack()
    slot.onRoom()
  }

  const changeLoans = (slot: Slot, change: number): void => {
    if (slot.isReleased) return
    const wasLent = slot.loans > 0
    slot.loans += change
    const isLent = slot.loans > 0
    if (isLent === wasLent) return
    countLent(slot, isLent ? 1 : -1)
    handBack()
    slot.onRoom()
    onRoom()
  }

  return {
    take,
    release,
    changeLoans,
    watchForSlow,
    reclaim,
    isQueueFull: (rank: number): boolean => {
      const reserved = rank > SLOW_ORIGIN_PENALTY ? SLOTS_FOR_FAST_ORIGINS : 0
      return isFull(total, concurrency, QUEUE_CEILING - reserved, rank)
    },
    isOriginFull: (usage: Usage, rank: number): boolean => isFull(usage, perOrigin.concurrency, ORIGIN_CEILING, rank),
    /** What is added to the rank of an origin's first job. */
    penaltyOf: (usage: Usage, rank: number): number =>
      !concurrency.isStrict && rank >= 0 && usage.slow >= MAX_SLOW_EXCHANGES ? SLOW_ORIGIN_PENALTY : 0
  }
}

export type Slots = ReturnType<typeof makeSlots>
