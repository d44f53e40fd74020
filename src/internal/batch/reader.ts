/** Makes a task of each item that the journal does not show as done. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { InvalidRequestError } from "../../VolleyError.js"
import { keepingAsyncScope } from "../caller/context.js"
import { callNow } from "../caller/userCode.js"
import { andThen } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import { nextTurn, performance } from "../host/realTimers.js"
import { byContent, byKey, type Identify } from "../journal/identity.js"
import { type ItemId, type Journal, type Past, WHOLE_ITEM } from "../journal/journal.js"
import { type Item, itemLocal, withItem } from "../request/item.js"
import { closeBody } from "./bodies.js"
import { type Admit, type Claimer, makeClaimer } from "./claimer.js"
import { reconciling, settleDoubt } from "./doubt.js"
import type { Run } from "./run.js"
import type { Source } from "./source.js"
import { makeTask, type Task } from "./task.js"

/** Skipped items and cache hits wait for nothing. Without a break in them, no signal or timer would be heard. */
const MAX_BUSY_MILLIS = 50

const SAME_KEY = "an earlier item has the same key, so this one was not run"

const noPast: Past = new Map()

/** Gives a task what it needs before it can be queued. */
export type Prepare = (task: Task) => Effect.Effect<void, unknown>

const identifierOf = ({ context, journal, options: { key } }: Run): Identify | undefined => {
  if (key !== undefined) return byKey((item) => context.asyncScope.runInAsyncScope(key, undefined, item))
  return journal && byContent()
}

/** Gives what skips an item that has been claimed, or queues it once any doubt is settled. */
const makeAdmit = (run: Run, journal: Journal, prepare: Prepare): Admit => {
  const { context, options } = run

  const skipFound = (task: Task, id: ItemId) => {
    if (task.request !== undefined) closeBody(task.request)
    return Effect.map(journal.finish(id), () => run.skip(task.item, "done"))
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

  return (item, id, claim) => {
    if (claim === "done") return Exit.succeed(run.skip(item, "done"))
    const task = makeTask(item, id, claim)
    return andThen(prepare(task), () => settle(task, id))
  }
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

/** Reads every item, and gives to `claim` those that the journal has to be asked about. */
const readAll = (
  source: Source,
  run: Run,
  prepare: Prepare,
  claim: Claimer["claim"] | undefined,
  atEnd: Effect.Effect<void>
) => {
  const identify = identifierOf(run)
  const pause = makePause(run)

  const take = (item: unknown, id: ItemId | undefined): Effect.Effect<void, unknown> => {
    const isSameKey = run.options.key !== undefined && id !== undefined && id.occurrence > 0
    if (claim !== undefined && id !== undefined && !isSameKey) return claim(item, id)
    const task = makeTask(item, undefined, noPast)
    if (isSameKey) return Exit.succeed(run.reject(task, new InvalidRequestError({ reason: SAME_KEY })))
    return andThen(prepare(task), () => Exit.succeed(run.add(task)))
  }

  const readItem = (item: unknown): Effect.Effect<void, unknown> => {
    const taken = identify === undefined ? take(item, undefined) : andThen(identify(item), (id) => take(item, id))
    return andThen(taken, pause)
  }

  return source.forEach(readItem, atEnd)
}

/** The items that were read before a failure are handled first. */
const failingAfter = (reading: Effect.Effect<void, unknown>, handled: Effect.Effect<void>) =>
  Fx.catchCause(reading, (cause) => Effect.andThen(handled, Exit.failCause(cause)))

/** It ends when every item has been handled, so that a Stream's scope lasts for as long as its items may need it. */
export const readItems = (source: Source, run: Run, prepare: Prepare): Effect.Effect<void, unknown> => {
  const { journal } = run
  const allHandled = run.changes.until(run.readAhead.isEmpty)
  if (journal === undefined) return failingAfter(readAll(source, run, prepare, undefined, allHandled), allHandled)

  const admit = makeAdmit(run, journal, prepare)
  if (!journal.isShared) {
    const claim = (item: unknown, id: ItemId) => andThen(journal.claim(id, item), (past) => admit(item, id, past))
    return failingAfter(readAll(source, run, prepare, claim, allHandled), allHandled)
  }

  const claimer = makeClaimer(run, journal, admit, makePause(run))
  const reading = failingAfter(readAll(source, run, prepare, claimer.claim, claimer.finish), claimer.drain)
  return Effect.raceFirst(reading, claimer.loop)
}
