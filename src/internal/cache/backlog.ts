import * as Effect from "effect/Effect"
import { atMost } from "../concurrency/realTime.js"
import type { Completion } from "../concurrency/completion.js"
import { makeCondition } from "../concurrency/condition.js"

const MAX_UNWRITTEN = 256

/** A store that finishes no write in this much real time is not slow but stuck. */
const PATIENCE_MILLIS = 1000

/** Keeps unwritten responses from piling up: a slow store slows the requests, and a stuck one is passed over. */
export const makeBacklog = () => {
  const condition = makeCondition()
  let unwritten = 0
  let written = 0
  let stuck = false

  const isFull = () => unwritten >= MAX_UNWRITTEN

  const awaitRoom: Effect.Effect<void> = Effect.suspend(() => {
    const before = written
    const hasRoom = condition.until(() => !isFull())
    return Effect.flatMap(atMost(hasRoom, PATIENCE_MILLIS), () => {
      if (isFull() && written === before) stuck = true
      return room() ?? Effect.void
    })
  })

  /** What to wait for before fetching more, if anything. */
  const room = (): Effect.Effect<void> | undefined => (isFull() && !stuck ? awaitRoom : undefined)

  const add = (write: Completion): void => {
    unwritten++
    write.onEnd(() => {
      written++
      unwritten--
      if (unwritten === 0) stuck = false
      condition.notify()
    })
  }

  return { add, room, isStuck: (): boolean => stuck && isFull() }
}
