/** A tree of lines. What goes next is the lowest rank whose lanes are all open, from its own up to the root. */
import { Heap, type Ranked } from "../collections/heap.js"
import type { Timer, Timers } from "../concurrency/timers.js"

export interface Lane<T extends Ranked> extends Ranked {
  readonly parent: Lane<T> | undefined
  readonly waiting: Heap<T | Lane<T>>
  /** When an item of this rank may pass: by now, at a later time, or at Infinity, which waits for an `update`. */
  readonly opensAt: (rank: number) => number
  /** Added to its first item's rank, to put the whole lane behind others. */
  readonly penalty: ((rank: number) => number) | undefined
  timer: Timer | undefined
}

export interface InLane<T extends Ranked> extends Ranked {
  /** Undefined unless it is waiting. */
  lane: Lane<T> | undefined
}

export const makeLane = <T extends Ranked>(
  parent: Lane<T> | undefined,
  opensAt: Lane<T>["opensAt"],
  penalty?: Lane<T>["penalty"]
): Lane<T> => ({ rank: 0, heapIndex: -1, parent, waiting: new Heap(), opensAt, penalty, timer: undefined })

/** `onOpen` is called when time alone has opened a lane, and `onCount` when an item has entered or left one. */
export const makeLanes = <T extends InLane<T>>(
  timers: Timers,
  onOpen: () => void,
  onCount: (change: number) => void
) => {
  /** The one place where a lane opens or closes. To be called after any change in it, or in what it depends on. */
  const update = (lane: Lane<T>): void => {
    const { parent, waiting } = lane
    if (parent === undefined) return
    parent.waiting.remove(lane)
    const rank = waiting.first?.rank
    const opensAt = rank === undefined ? Infinity : lane.opensAt(rank)
    const isOpen = opensAt <= 0 || (opensAt < Infinity && opensAt <= timers.now())
    if (isOpen || lane.timer?.rank !== opensAt) {
      timers.cancel(lane.timer)
      lane.timer = isOpen || opensAt === Infinity ? undefined : timers.at(opensAt, () => reopen(lane))
    }
    if (isOpen && rank !== undefined) {
      lane.rank = rank + (lane.penalty?.(rank) ?? 0)
      parent.waiting.add(lane)
    }
    update(parent)
  }

  const reopen = (lane: Lane<T>) => {
    lane.timer = undefined
    update(lane)
    onOpen()
  }

  /** The item that may go next, which stays in its lane. */
  const first = (root: Lane<T>): T | undefined => {
    let next = root.waiting.first
    if (next === undefined || root.opensAt(next.rank) > 0) return undefined
    while (next !== undefined && "waiting" in next) next = next.waiting.first
    return next
  }

  const enter = (item: T, lane: Lane<T>): void => {
    item.lane = lane
    lane.waiting.add(item)
    update(lane)
    onCount(1)
  }

  /** False if the item was not waiting. */
  const leave = (item: T): boolean => {
    const { lane } = item
    if (lane === undefined) return false
    item.lane = undefined
    lane.waiting.remove(item)
    update(lane)
    onCount(-1)
    return true
  }

  return { enter, leave, update, first }
}

export type Lanes<T extends InLane<T>> = ReturnType<typeof makeLanes<T>>
