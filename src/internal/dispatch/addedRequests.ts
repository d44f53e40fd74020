/** The party of added requests in the waiting room. One that is queued there can be cancelled as any caller can. */
import type { Caller } from "../caller/caller.js"
import type { Settings } from "../request/settings.js"
import type { Dispatchers } from "./networkDispatchers.js"
import type { Guest } from "./waitingRoom.js"

const MIN_UNSENT_IN_LINE = 32

/** For all lines together. */
const MAX_UNSENT = 4096

export const makeAddedRequests = ({ concurrency, metrics, perOrigin }: Settings, dispatchers: Dispatchers) => {
  // Enough to fill every slot twice, or a lower priority could take the slot of one that is queued.
  const slots = Math.min(concurrency.limit, perOrigin.concurrency.limit)
  const maxUnsent = Math.min(Math.max(2 * slots, MIN_UNSENT_IN_LINE), MAX_UNSENT)
  let unsent = 0
  const seats = dispatchers.seat({ maxUnsent, hasRoom: () => unsent < MAX_UNSENT })

  const onStarted = (guest: Guest, caller: Caller): void => {
    const { onEnded } = caller
    const noteSent = () => {
      if (caller.onSent !== undefined) unsent--
      caller.onSent = undefined
    }
    unsent++
    caller.onSent = () => {
      noteSent()
      seats.onSent(guest)
    }
    caller.onEnded = () => {
      noteSent()
      seats.leave(guest)
      onEnded?.()
    }
  }

  const onDequeued = (caller: Caller): void => {
    caller.waiting = undefined
    metrics.changeQueueDepth(-1)
    // Its start takes a microtask, in which no less urgent job should take its slot.
    dispatchers.giveWay()
  }

  /** Starts a request once: now, when there is room, or when its caller is aborted. */
  const enter = (guest: Guest, caller: Caller, mayBeQueued: boolean): void => {
    if (!seats.enter(guest, mayBeQueued && caller.aborted === undefined)) return
    metrics.changeQueueDepth(1)
    const leave = () => {
      metrics.changeQueueDepth(-1)
      seats.leave(guest)
    }
    caller.waiting = { leave, resume: () => guest.start(false) }
  }

  return { isCrowded: seats.isCrowded, enter, onStarted, onDequeued }
}
