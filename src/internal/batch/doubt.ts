/** Decides what becomes of a step or an item whose write an earlier run may have carried out. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Request from "../../Request.js"
import { InDoubtError } from "../../VolleyError.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"
import * as Fx from "../effect/index.js"
import { type Doubt, type StepId, WHOLE_ITEM } from "../journal/journal.js"
import type { Item } from "../request/item.js"
import type { Run } from "./run.js"
import { isHalted, Part, type Task } from "./task.js"

export interface Doubted {
  readonly task: Task
  readonly step: StepId
  /** Undefined for the whole item. */
  readonly name: string | undefined
  readonly doubt: Doubt
  /** Asks the API. */
  readonly reconcile: Effect.Effect<unknown, unknown> | undefined
}

const inDoubt = ({ baseUrl }: Run, { doubt, name, task }: Doubted, failure?: { cause: unknown }): InDoubtError => {
  const where = name === undefined ? "" : ` in the step ${JSON.stringify(name)}`
  const write = task.request === undefined ? `a write${where}` : "this write"
  const happened =
    doubt === "carried out"
      ? `an earlier run had ${write} carried out, but did not get as far as saving the result`
      : `an earlier run sent ${write} and did not finish it, so it may have been carried out`
  const toAsk = `give ${name === undefined ? "the option" : "that step a"} reconcile to ask the API`
  const toResend = doubt === "in doubt" ? ", or set resendInDoubt to send it again" : ""
  const remedy = failure === undefined ? toAsk + toResend : `reconcile has failed (${messageOf(failure.cause)})`
  const request = task.request ?? Request.bytes(WHOLE_BATCH)
  const facts = { request, baseUrl }
  return new InDoubtError({ ...facts, ...failure, reason: `${happened}; ${remedy}` })
}

/** Runs the user's code so that its requests belong to an item. */
export type AsItem = (item: Item) => Effect.Effect<unknown, unknown>

/** The requests of `reconcile` are as patient as the item's. They only ask, so not even a POST among them is recorded. */
export const reconciling = ({ overseer }: Run, task: Task, code: AsItem): Effect.Effect<unknown, unknown> => {
  const whole = new Part(task, overseer, WHOLE_ITEM)
  return Effect.suspend(() =>
    code({
      admit: (request) => whole.admit(request),
      onChange: (change) => whole.onChange(change),
      beforeWrite: () => Effect.void,
      bypassesCache: true,
      sinceFiberId: whole.sinceFiberId
    })
  )
}

const isNothing = (found: unknown): boolean =>
  found === undefined || found === null || found === false || (Option.isOption(found) && Option.isNone(found))

/** Gives what `reconcile` has found, or undefined if the work is to be done again. */
export const settleDoubt = (
  run: Run,
  doubted: Doubted
): Effect.Effect<{ found: unknown } | undefined, InDoubtError> => {
  const { doubt, reconcile, step, task } = doubted
  if (reconcile === undefined) {
    const mayResend = run.options.resendInDoubt && doubt === "in doubt"
    return mayResend ? Exit.succeed(undefined) : Exit.fail(inDoubt(run, doubted))
  }

  const asking = Fx.catchCause(reconcile, (cause) => Exit.fail(inDoubt(run, doubted, { cause: Cause.squash(cause) })))
  return Effect.flatMap(asking, (found) => {
    // Its requests were cancelled, which it may have taken for finding nothing.
    if (isHalted(task)) return Effect.interrupt
    if (!isNothing(found)) return Exit.succeed({ found: Option.isOption(found) ? Option.getOrUndefined(found) : found })
    task.past = new Map([...task.past].filter(([id]) => id !== step))
    if (task.id !== undefined) run.journal?.noteWrites(task.id, step, "none")
    return Exit.succeed(undefined)
  })
}
