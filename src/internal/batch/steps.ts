/** The steps and the rows of one item of `forEach`. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import * as Request from "../../Request.js"
import { InvalidRequestError, LimitError } from "../../VolleyError.js"
import { makeCondition } from "../concurrency/condition.js"
import * as check from "../description/check.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"
import * as Fx from "../effect/index.js"
import { stepIdOf } from "../journal/identity.js"
import { itemStorage } from "../request/item.js"
import { type AsItem, reconciling, settleDoubt } from "./doubt.js"
import type { Run } from "./run.js"
import { awaitHalt, hasWriteUnderWay, orHalt, Part } from "./task.js"

const MAX_RESULT_BYTES = 16 * 1024 * 1024
const MAX_ROWS_BYTES = 256 * 1024 * 1024

/** The user's code for a step, and for its `reconcile`. */
export interface StepCode {
  readonly perform: (part: Part) => Effect.Effect<unknown, unknown>
  readonly reconcile: AsItem | undefined
}

const invalid = (reason: string, cause?: unknown) => new InvalidRequestError({ reason, cause })

const overLimit = (reason: string, limit: string, max: number) =>
  new LimitError({ request: Request.bytes(WHOLE_BATCH), reason, limit, max })

/** JSON would write these as `{}`, and so lose what they hold without a word. */
const refuseHidden = (_: string, value: unknown): unknown => {
  const isHidden = value instanceof Map || value instanceof Set || value instanceof Blob || value instanceof Response
  if (isHidden) throw new TypeError(`it holds a ${value.constructor.name}`)
  return value
}

/** Throws for a value that has no JSON. */
const jsonOf = (what: string, value: unknown): string => {
  try {
    const json: string | undefined = JSON.stringify(value)
    if (json === undefined) throw new TypeError(`it is of type ${typeof value}`)
    // A replacer makes `stringify` several times slower, so it looks only where something may be missing.
    if (json.includes("{}")) JSON.stringify(value, refuseHidden)
    return json
  } catch (cause) {
    throw invalid(`${what} cannot be written as JSON (${messageOf(cause)})`, cause)
  }
}

const resultJsonOf = (name: string, result: unknown): string => {
  const what = `the result of the step ${JSON.stringify(name)}`
  const json = result === undefined ? "" : jsonOf(what, result)
  if (Buffer.byteLength(json) <= MAX_RESULT_BYTES) return json
  throw overLimit(
    `${what} is larger than ${MAX_RESULT_BYTES} bytes; give only what later steps need`,
    "stepResultBytes",
    MAX_RESULT_BYTES
  )
}

const parsed = (json: string): unknown => (json === "" ? undefined : JSON.parse(json))

export const makeSteps = (whole: Part, run: Run) => {
  const { task } = whole
  const { journal, overseer } = run
  const names = new Set<string>()
  const changes = makeCondition()
  let running = 0
  let rowsBytes = 0
  /** An error that fails the item even if its function catches it, since the item would count as done otherwise. */
  let fatal: { readonly error: unknown } | undefined

  const failItem = (error: unknown): Exit.Exit<never, unknown> => {
    fatal ??= { error }
    return Exit.fail(error)
  }

  /** The first run gets the same value as any later one. */
  const save = Effect.fnUntraced(function* (name: string, step: string, result: unknown) {
    const json = yield* Fx.catchAll(Effect.try({ try: () => resultJsonOf(name, result), catch: identity }), failItem)
    if (journal !== undefined && task.id !== undefined)
      yield* orHalt(task, overseer, journal.recordStep(task.id, step, json))
    return parsed(json)
  })

  const runNamed = Effect.fnUntraced(function* (name: string, code: StepCode) {
    const step = journal === undefined ? name : stepIdOf(name)
    const past = task.past.get(step)
    if (typeof past === "object") return parsed(past.json)
    if (overseer.isStopping()) return yield* awaitHalt(task)

    if (past !== undefined) {
      const reconcile = code.reconcile && reconciling(run, task, code.reconcile)
      const settled = yield* Fx.catchAll(settleDoubt(run, { task, step, name, doubt: past, reconcile }), failItem)
      if (settled !== undefined) return yield* save(name, step, settled.found)
    }

    const part = new Part(task, overseer, step, whole)
    const result = yield* save(name, step, yield* code.perform(part))
    part.finish()
    return result
  })

  const countRunning = (change: number): void => {
    running += change
    changes.notify()
  }

  const step = (name: string, code: StepCode): Effect.Effect<unknown, unknown> =>
    Effect.suspend(() => {
      if (typeof name !== "string") return failItem(invalid(check.invalid("a step's name", "a string", name).message))
      const shown = JSON.stringify(name)
      if (task.state !== "running") return Exit.fail(invalid(`the step ${shown} was begun after its item had ended`))
      if (names.has(name)) return failItem(invalid(`two steps of one item are named ${shown}; give each its own name`))
      names.add(name)
      countRunning(1)
      return Effect.ensuring(
        runNamed(name, code),
        Effect.sync(() => countRunning(-1))
      )
    })

  const addRow = (row: unknown): void => {
    const current = itemStorage.getStore()
    if (run.options.output === undefined) throw invalid("emit needs the output option")
    if (task.state !== "running") throw invalid("emit was called after its item had ended")
    if (current instanceof Part && current.whole === whole) {
      throw invalid("emit was called inside a step, which a later run would skip; emit the step's result after it")
    }
    const line = `${jsonOf("a row", row)}\n`
    rowsBytes += Buffer.byteLength(line)
    if (rowsBytes > MAX_ROWS_BYTES) {
      throw overLimit(
        `the rows of one item are larger than ${MAX_ROWS_BYTES} bytes; split it into several items`,
        "rowsBytes",
        MAX_ROWS_BYTES
      )
    }
    task.rows ??= []
    task.rows.push(line)
  }

  const emit = (row: unknown): void => {
    try {
      addRow(row)
    } catch (error) {
      fatal ??= { error }
      throw error
    }
  }

  /** An item ends only after its steps and writes have, even those that its function did not wait for. */
  const conclude = (exit: Exit.Exit<unknown, unknown>): Effect.Effect<unknown, unknown> => {
    const isQuiet = () => running === 0 && !hasWriteUnderWay(task)
    const ending = () => (fatal === undefined || Exit.isFailure(exit) ? exit : Exit.fail(fatal.error))
    if (isQuiet()) return ending()
    task.onRequestEnded = changes.notify
    return Effect.flatMap(changes.until(isQuiet), ending)
  }

  return { step, emit, conclude }
}

export type Steps = ReturnType<typeof makeSteps>
