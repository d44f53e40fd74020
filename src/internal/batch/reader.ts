/** Makes a task of each item that the journal does not show as done. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { InDoubtError, InvalidRequestError } from "../../VolleyError.js"
import { type CallerContext, keepingAsyncScope } from "../caller/context.js"
import { callNow } from "../caller/userCode.js"
import * as check from "../description/check.js"
import { andThen } from "../effect/eager.js"
import { nextTurn, performance } from "../host/realTimers.js"
import { isRequest } from "./isRequest.js"
import type { Entry, Journal } from "../journal/journal.js"
import type { Run } from "./run.js"
import type { Source } from "./source.js"
import { makeTask } from "./task.js"
import type { AnyOptions } from "./types.js"

/** Skipped items and cache hits wait for nothing. Without a break in them, no signal or timer would be heard. */
const MAX_BUSY_MILLIS = 50

const IN_DOUBT =
  "an earlier run sent this write and did not finish it, so it may have been carried out; " +
  "check at the origin, and set resendInDoubt to send it again"

const notARequest = (value: unknown) =>
  new InvalidRequestError({ reason: check.invalid("the result of request", "a Request", value).message })

export const readItems = (
  source: Source,
  run: Run,
  journal: Journal | undefined,
  options: AnyOptions,
  context: CallerContext
): Effect.Effect<void, unknown> => {
  let breakAt = performance.now() + MAX_BUSY_MILLIS

  // `Effect.gen` would make a new generator function for each item, which is slow in V8.
  const addTask = Effect.fnUntraced(function* (item: unknown, entry: Entry | undefined) {
    const request = yield* callNow(context, () => options.request(item))
    if (!isRequest(request)) return yield* notARequest(request)

    const task = makeTask(item, entry?.id, request, entry?.state === "in doubt")
    const isWithheld = task.wasInDoubt && options.resendInDoubt !== true
    const facts = { request, baseUrl: run.baseUrl }
    run.add(task, isWithheld ? Exit.fail(new InDoubtError({ ...facts, reason: IN_DOUBT })) : undefined)
  })

  const pauseIfDue = (): Effect.Effect<void> => {
    if (run.stoppedBy() !== undefined) return Effect.never
    if (run.readAhead.isFull()) return keepingAsyncScope(context, run.readAhead.awaitRoom)
    return Effect.void
  }

  const breakIfDue = (): Effect.Effect<void> => {
    if (performance.now() < breakAt) return Effect.void
    return Effect.promise(async () => {
      await nextTurn()
      breakAt = performance.now() + MAX_BUSY_MILLIS
    })
  }

  const skip = (): Effect.Effect<void> => {
    run.counts.skipped++
    run.progress.noteChange()
    return Effect.void
  }

  const readItem = (item: unknown): Effect.Effect<void, unknown> => {
    if (journal === undefined) return addTask(item, undefined)
    return andThen(journal.lookUp(item), (entry) => (entry.state === "done" ? skip() : addTask(item, entry)))
  }

  const afterItem = () => andThen(breakIfDue(), pauseIfDue)

  return source.forEach((item) => andThen(readItem(item), afterItem))
}
