/** Makes a task of each item that the journal does not show as done. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { InvalidRequestError } from "../../VolleyError.js"
import { keepingAsyncScope } from "../caller/context.js"
import { callNow } from "../caller/userCode.js"
import { realSleep } from "../concurrency/realTime.js"
import { andThen } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import { nextTurn, performance } from "../host/realTimers.js"
import { byContent, byKey, type Identify } from "../journal/identity.js"
import { type ItemId, type Journal, LEASE_LOST, type Past, WHOLE_ITEM } from "../journal/journal.js"
import { type Item, itemLocal, withItem } from "../request/item.js"
import { closeBody } from "./bodies.js"
import { reconciling, settleDoubt } from "./doubt.js"
import type { Run } from "./run.js"
import type { Source } from "./source.js"
import { makeTask, type Task } from "./task.js"

/** Skipped items and cache hits wait for nothing. Without a break in them, no signal or timer would be heard. */
const MAX_BUSY_MILLIS = 50

/** The items that other runs hold are looked at again when there are this many more of them, and at the end. */
const TAKEN_ITEMS_STEP = 1024
const MIN_POLL_MILLIS = 25
const MAX_POLL_MILLIS = 1000

const SAME_KEY = "an earlier item has the same key, so this one was not run"

const noPast: Past = new Map()

/** Gives a task what it needs before it can be queued. */
export type Prepare = (task: Task) => Effect.Effect<void, unknown>

const identifierOf = ({ context, journal, options: { key } }: Run): Identify | undefined => {
  if (key !== undefined) return byKey((item) => context.asyncScope.runInAsyncScope(key, undefined, item))
  return journal && byContent()
}

/** Gives what claims an item, and then skips it, queues it, or leaves it for later. */
const makeClaimer = (run: Run, journal: Journal, prepare: Prepare) => {
  const { context, options } = run

  const skipFound = (task: Task, id: ItemId) => {
    if (task.request !== undefined) closeBody(task.request)
    const finished = Effect.map(journal.finish(id), run.skip)
    return Fx.catchAll(finished, (error) =>
      error === LEASE_LOST ? Effect.sync(() => void run.taken.push(task)) : Exit.fail(error)
    )
  }

  const settle = (task: Task, id: ItemId): Effect.Effect<void, unknown> => {
    const doubt = task.past.get(WHOLE_ITEM)
    if (typeof doubt !== "string") return Exit.succeed(run.add(task))
    const { reconcile } = options
    const ask = (item: Item) => callNow(context, () => withItem(item, () => reconcile?.(task.item)))
    const asking = reconcile && reconciling(run, task, (item) => Fx.locally(ask(item), itemLocal, item))
    return Effect.matchEffect(settleDoubt(run, { task, step: WHOLE_ITEM, name: undefined, doubt, reconcile: asking }), {
      onSuccess: (result) => (result === undefined ? Exit.succeed(run.add(task)) : skipFound(task, id)),
      onFailure: (error) => Exit.succeed(run.reject(task, error))
    })
  }

  return (item: unknown, id: ItemId): Effect.Effect<void, unknown> =>
    andThen(journal.claim(id, item), (claim) => {
      if (claim === "done") return Exit.succeed(run.skip())
      if (claim === "taken") return Exit.succeed(void run.taken.push(makeTask(item, id, noPast)))
      const task = makeTask(item, id, claim)
      return andThen(prepare(task), () => settle(task, id))
    })
}

/** Gives what the reader does between two items. */
const makePause = (run: Run) => {
  let breakAt = performance.now() + MAX_BUSY_MILLIS

  const awaitRoom = Effect.suspend(() => {
    run.readAhead.watchForStall(true)
    return Effect.map(run.changes.until(run.mayReadAgain), () => run.readAhead.watchForStall(false))
  })

  const waitIfDue = (): Effect.Effect<void> => {
    if (run.stoppedBy() !== undefined) return Effect.never
    return run.mustWaitToRead() ? andThen(keepingAsyncScope(run.context, awaitRoom), waitIfDue) : Effect.void
  }

  const takeBreak = Effect.promise(async () => {
    await nextTurn()
    breakAt = performance.now() + MAX_BUSY_MILLIS
  })

  return (): Effect.Effect<void> => (performance.now() < breakAt ? waitIfDue() : andThen(takeBreak, waitIfDue))
}

/** It ends when every item has been handled, so that a Stream's scope lasts for as long as its items may need it. */
export const readItems = (source: Source, run: Run, prepare: Prepare): Effect.Effect<void, unknown> => {
  const { journal, options, taken } = run
  const identify = identifierOf(run)
  const claim = journal && makeClaimer(run, journal, prepare)
  const pause = makePause(run)
  let revisitAt = TAKEN_ITEMS_STEP

  const admit = (item: unknown, id: ItemId | undefined): Effect.Effect<void, unknown> => {
    const isSameKey = options.key !== undefined && id !== undefined && id.occurrence > 0
    if (claim !== undefined && id !== undefined && !isSameKey) return claim(item, id)
    const task = makeTask(item, undefined, noPast)
    if (isSameKey) return Exit.succeed(run.reject(task, new InvalidRequestError({ reason: SAME_KEY })))
    return andThen(prepare(task), () => Exit.succeed(run.add(task)))
  }

  const revisit = Effect.gen(function* () {
    for (const { id, item } of taken.splice(0)) yield* andThen(admit(item, id), pause)
    revisitAt = taken.length + TAKEN_ITEMS_STEP
  })

  const afterItem = () => (taken.length < revisitAt ? pause() : andThen(pause(), () => revisit))

  const readItem = (item: unknown): Effect.Effect<void, unknown> => {
    const admitted = identify === undefined ? admit(item, undefined) : andThen(identify(item), (id) => admit(item, id))
    return andThen(admitted, afterItem)
  }

  const allHandled = run.changes.until(run.readAhead.isEmpty)

  const finishUp = Effect.gen(function* () {
    for (let pollMillis = MIN_POLL_MILLIS; ; pollMillis = Math.min(2 * pollMillis, MAX_POLL_MILLIS)) {
      yield* run.changes.until(() => taken.length > 0 || run.readAhead.isEmpty())
      if (taken.length === 0) return
      yield* realSleep(pollMillis)
      yield* revisit
    }
  })

  // The items that were read before a failure are handled first.
  return Fx.catchCause(source.forEach(readItem, finishUp), (cause) => Effect.andThen(allHandled, Exit.failCause(cause)))
}
