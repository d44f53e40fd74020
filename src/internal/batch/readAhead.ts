/** Decides how far a batch reads ahead of the items that it has started, which is what bounds its memory. */
import type { Timer, Timers } from "../concurrency/timers.js"
import type { Task } from "./task.js"

/** Enough to keep the queue busy. */
const NEAR_ITEMS = 128

/** While some line has to wait, items for another may lie this far behind. */
const FAR_ITEMS = 4096

/** It is fewer with a shared journal, since the other workers may be free to send them. */
const FAR_SHARED_ITEMS = 64

/** A line also has to wait if the near items are not used up in this time, and the callbacks are not the cause. */
const STALL_MILLIS = 1000

/** Large items and bodies make it fewer, but never too few to keep the slots busy. */
const MAX_BYTES = 32 * 1024 * 1024
const MIN_ITEMS = 64

interface Given {
  readonly timers: Timers
  /** Whatever one of several workers reads ahead, the others cannot have. */
  readonly isShared: boolean
  readonly isAnyHeld: () => boolean
  readonly areCallbacksBehind: () => boolean
  readonly onRoom: () => void
}

export const makeReadAhead = ({ areCallbacksBehind, isAnyHeld, isShared, onRoom, timers }: Given) => {
  const nearItems = isShared ? 1 : NEAR_ITEMS
  /** Those that have been read and not yet handled, and those of them that have not started. */
  let items = 0
  let queued = 0
  let bytes = 0
  let hasStalled = false
  let stallTimer: Timer | undefined

  const isOver = (share: number): boolean => {
    if (items >= share * FAR_ITEMS || (items >= MIN_ITEMS && bytes >= share * MAX_BYTES)) return true
    if (isShared && queued >= share * FAR_SHARED_ITEMS) return true
    return queued >= share * nearItems && !hasStalled && !isAnyHeld()
  }

  const checkForStall = (): void => {
    stallTimer = undefined
    hasStalled = !areCallbacksBehind()
    if (hasStalled) onRoom()
  }

  return {
    add: (task: Task): void => {
      items++
      bytes += task.bytes
    },
    remove: (task: Task): void => {
      items--
      bytes -= task.bytes
    },
    countQueued: (change: 1 | -1): void => {
      queued += change
      if (queued === 0) hasStalled = false
    },
    isEmpty: (): boolean => items === 0,
    isFull: (): boolean => isOver(1),
    /** Reading goes on only once some of the room is free, so that the reader is not woken for each item. */
    hasRoomAgain: (): boolean => !isOver(7 / 8),
    /** To be called when the reader stops for lack of room, and when it goes on. */
    watchForStall: (isWaiting: boolean): void => {
      timers.cancel(stallTimer)
      stallTimer = isWaiting && !isShared && !hasStalled ? timers.after(STALL_MILLIS, checkForStall) : undefined
    }
  }
}
