/** `forEach`: a function for each item, which may make any number of requests, in steps whose results are saved. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import { AsyncLocalStorage } from "node:async_hooks"
import { types } from "node:util"
import * as Request from "../../Request.js"
import { CancelledError, InvalidRequestError } from "../../VolleyError.js"
import { forkAs } from "../caller/context.js"
import { needingNothing } from "../caller/userCode.js"
import * as check from "../description/check.js"
import { isSurelyRequest } from "../description/isRequest.js"
import { WHOLE_BATCH } from "../description/types.js"
import { knownNames } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import { type Item, itemLocal, withItem } from "../request/item.js"
import type { Service } from "../service/types.js"
import { runItems, type Work } from "./engine.js"
import { checkForEachOptions } from "./options.js"
import type { Run } from "./run.js"
import { makeSteps, type Steps } from "./steps.js"
import { isHalted, type Part } from "./task.js"
import type { AnyForEachOptions, BatchSummary } from "./types.js"

/** The user's function, as the engine sees it. */
type Code = (item: never, tools: never) => unknown

/** Calls the user's function for one item. */
type CallForItem = (
  code: (item: unknown, tools: unknown) => unknown,
  whole: Part,
  steps: Steps,
  run: Run
) => Effect.Effect<unknown, unknown>

interface AnyStepOptions {
  readonly reconcile?: unknown
}

const known = knownNames<AnyStepOptions>("a step", { reconcile: 1 })

const refuse = (name: string, expected: string, value: unknown) =>
  Exit.fail(new InvalidRequestError({ reason: check.invalid(name, expected, value).message }))

/** What an effect needs is in its caller's context, whose type has promised that. */
const asItem = (item: Item, name: string, code: () => unknown): Effect.Effect<unknown, unknown> => {
  const running = Effect.suspend(() => {
    const result = code()
    return Effect.isEffect(result) ? needingNothing(result) : refuse(name, "an Effect", result)
  })
  return Fx.locally(running, itemLocal, item)
}

const callWithEffects: CallForItem = (code, whole, steps) => {
  const step = (name: string, effect: unknown, options: AnyStepOptions = {}) => {
    known.note(options)
    const { reconcile } = options
    const ask = (): unknown =>
      typeof reconcile === "function" && !Effect.isEffect(reconcile) ? Reflect.apply(reconcile, options, []) : reconcile
    return steps.step(name, {
      perform: (part) => asItem(part, "a step", () => effect),
      reconcile: reconcile === undefined ? undefined : (item) => asItem(item, "reconcile", ask)
    })
  }
  const emit = (row: unknown): Effect.Effect<void> => {
    steps.emit(row)
    return Effect.void
  }
  return asItem(whole, "the result of forEach's function", () => code(whole.task.item, { step, emit }))
}

/** Names a result that only describes work, and says what to do about it. Its item must not count as done. */
const describeUnrun = (result: unknown): string | undefined => {
  if (isSurelyRequest(result)) return "a Request, which has not been sent; give it to execute"
  if (types.isGeneratorObject(result)) return "a generator, which has not been run; use an async function"
  // Errors and Options are Effects too, but those are meant as values.
  const isEffect = Effect.isEffect(result) && !(result instanceof Error) && !Option.isOption(result)
  return isEffect ? "an Effect, which a Client does not run; use RequestQueue.forEach" : undefined
}

const refuseUnrun = (name: string, result: unknown): Exit.Exit<unknown, InvalidRequestError> => {
  const unrun = describeUnrun(result)
  if (unrun === undefined) return Exit.succeed(result)
  return Exit.fail(new InvalidRequestError({ reason: `${name} gave ${unrun}` }))
}

const callWithPromises: CallForItem = (code, whole, steps, { context }) => {
  const { task } = whole
  const stepFibers = new Set<Fx.Fiber<unknown, unknown>>()
  let aborting: AbortController | undefined

  const stopped = () => new CancelledError({ request: Request.bytes(WHOLE_BATCH), reason: "the item has been stopped" })

  /** `call` is what the user gave for a function. */
  const awaited = (item: Item, name: string, call: unknown, inScope: <A>(code: () => A) => A) => {
    if (typeof call !== "function") return refuse(name, "a function", call)
    const run = async (): Promise<unknown> => await Reflect.apply(call, undefined, [])
    const running = Effect.tryPromise({ try: () => inScope(() => withItem(item, run)), catch: (error) => error })
    return Effect.flatMap(running, (result) => refuseUnrun(name, result))
  }

  const step = (name: string, call: unknown, options: AnyStepOptions = {}) => {
    const result: Promise<unknown> = new Promise((resolve, reject) => {
      known.note(options)
      if (isHalted(task)) throw stopped()
      // The step runs with the AsyncLocalStorage stores of the code that has begun it.
      const inScope = AsyncLocalStorage.snapshot()
      const { reconcile } = options
      const running = steps.step(name, {
        perform: (part) => awaited(part, "a step", call, inScope),
        reconcile: reconcile === undefined ? undefined : (item) => awaited(item, "reconcile", reconcile, inScope)
      })
      const fiber = forkAs(context, running)
      stepFibers.add(fiber)
      fiber.addObserver((exit) => {
        stepFibers.delete(fiber)
        if (Exit.isSuccess(exit)) return resolve(exit.value)
        // The function may be waiting for another step, and then the rejection of a stopped one would end the process.
        if (isHalted(task)) result.catch(() => {})
        // The user's own error is passed on as it was thrown, even if it is no Error.
        const error = Cause.squash(exit.cause) as Error
        reject(isHalted(task) ? stopped() : error)
      })
    })
    return result
  }

  task.onHalt = () => {
    stepFibers.forEach(Fx.stop)
    aborting?.abort(stopped())
  }

  const tools = {
    step,
    emit: steps.emit,
    // Most functions never ask for it.
    get signal(): AbortSignal {
      aborting ??= new AbortController()
      if (isHalted(task)) aborting.abort(stopped())
      return aborting.signal
    }
  }
  return awaited(
    whole,
    "the item's function",
    () => code(task.item, tools),
    (run) => context.asyncScope.runInAsyncScope(run)
  )
}

const workOf = (call: CallForItem, code: Code, given: AnyForEachOptions): Work => {
  const options = checkForEachOptions(code, given)
  const perform = (whole: Part, run: Run) =>
    Effect.suspend(() => {
      const steps = makeSteps(whole, run)
      // The public types say which tools each kind of function gets.
      const calling = call(code as Parameters<CallForItem>[0], whole, steps, run)
      return Effect.flatMap(Effect.exit(calling), steps.conclude)
    })
  return { options, concurrency: options.concurrency, prepare: () => Exit.void, perform, onResponse: undefined }
}

/** For a function that gives an Effect. */
export const forEachEffect = (queue: Service, items: unknown, code: Code, options: AnyForEachOptions = {}) =>
  // An effect may call code that uses promises, such as an SDK, which can find its item only in `itemStorage`.
  Fx.aroundEachStep(
    runItems(queue, items, () => workOf(callWithEffects, code, options)),
    (fiber, step) => withItem(Fx.localOf(fiber, itemLocal) ?? undefined, step)
  )

/** For a function that gives a promise. */
export const forEachPromise = (
  queue: Service,
  items: unknown,
  code: Code,
  options: AnyForEachOptions
): Effect.Effect<BatchSummary, unknown> => runItems(queue, items, () => workOf(callWithPromises, code, options))
