/** The steps and the rows of one item of `forEach`. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import { InvalidRequestError } from "../../VolleyError.js"
import { makeCondition } from "../concurrency/condition.js"
import * as check from "../description/check.js"
import * as Fx from "../effect/index.js"
import { nextTurn } from "../host/realTimers.js"
import { stepIdOf } from "../journal/identity.js"
import { itemStorage } from "../request/item.js"
import { type AsItem, reconciling, settleDoubt } from "./doubt.js"
import { checkRowsBytes, lineOf, resultJsonOf, resultOf } from "./json.js"
import type { Run } from "./run.js"
import { awaitHalt, isHalted, orHalt, Part, writesUnderWay } from "./task.js"

/** The user's code for a step, and for its `reconcile`. */
export interface StepCode {
  readonly perform: (part: Part) => Effect.Effect<unknown, unknown>
  readonly reconcile: AsItem | undefined
}

const invalid = (reason: string) => new InvalidRequestError({ reason })

export const makeSteps = (whole: Part, run: Run) => {
  const { task } = whole
  const { journal, overseer } = run
  const names = new Set<string>()
  const changes = makeCondition()
  let made = 0
  let running = 0
  let rowsBytes = 0
  /** An error that fails the item even if its function catches it, since the item would count as done otherwise. */
  let fatal: { readonly error: unknown } | undefined

  const failItem = (error: unknown): Exit.Exit<never, unknown> => {
    fatal ??= { error }
    return Exit.fail(error)
  }

  const until = (holds: () => boolean): Effect.Effect<void> => {
    task.onRequestEnded = changes.notify
    return changes.until(holds)
  }

  /** The first run gets the same value as any later one. */
  const save = Effect.fnUntraced(function* (name: string, step: string, result: unknown) {
    // Its requests were cancelled, so this may be no more than what it has made of that.
    if (isHalted(task)) return yield* Effect.interrupt
    const json = yield* Fx.catchAll(Effect.try({ try: () => resultJsonOf(name, result), catch: identity }), failItem)
    if (journal !== undefined && task.id !== undefined)
      yield* orHalt(task, overseer, journal.recordStep(task.id, step, json))
    return resultOf(json)
  })

  const runNamed = Effect.fnUntraced(function* (name: string, code: StepCode) {
    const step = journal === undefined ? name : stepIdOf(name)
    const past = task.past.get(step)
    if (typeof past === "object") return resultOf(past.json)
    if (overseer.isStopping()) return yield* awaitHalt(task)

    if (past !== undefined) {
      const reconcile = code.reconcile && reconciling(run, task, code.reconcile)
      const settled = yield* Fx.catchAll(settleDoubt(run, { task, step, name, doubt: past, reconcile }), failItem)
      if (settled !== undefined) return yield* save(name, step, settled.found)
    }

    const part = new Part(task, overseer, step, whole)
    const given = yield* code.perform(part)
    // A write that the step did not wait for, as with `add`, would be lost if the step were saved before it.
    const writes = writesUnderWay(task).filter((write) => write.part === part)
    if (writes.length > 0) yield* until(() => !writes.some((write) => task.requests.includes(write)))
    const result = yield* save(name, step, given)
    part.finish()
    return result
  })

  const countRunning = (change: number): void => {
    running += change
    changes.notify()
  }

  const step = (name: string, code: StepCode): Effect.Effect<unknown, unknown> => {
    made++
    return Effect.suspend(() => {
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
  }

  const addRow = (row: unknown): void => {
    const current = itemStorage.getStore()
    if (run.options.output === undefined) throw invalid("emit needs the output option")
    if (task.state !== "running") throw invalid("emit was called after its item had ended")
    if (current instanceof Part && current.isInStepOf(whole)) {
      throw invalid("emit was called inside a step, which a later run would skip; emit the step's result after it")
    }
    const line = lineOf(row)
    rowsBytes += Buffer.byteLength(line)
    checkRowsBytes(rowsBytes)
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
    const isQuiet = () => running === 0 && writesUnderWay(task).length === 0
    const ending = () => (fatal === undefined || Exit.isFailure(exit) ? exit : Exit.fail(fatal.error))
    const end = () => (isQuiet() ? ending() : Effect.flatMap(until(isQuiet), ending))
    // A step that has only just been forked has yet to begin.
    return made > names.size ? Effect.flatMap(Effect.promise(nextTurn), end) : end()
  }

  return { step, emit, conclude }
}

export type Steps = ReturnType<typeof makeSteps>
