/** A journal in Redis, whose items any number of runs share. One lease covers all the items that a run has claimed. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { randomUUID } from "node:crypto"
import type { FileError } from "../../../VolleyError.js"
import { atMost } from "../../concurrency/realTime.js"
import { clearInterval, setInterval } from "../../host/realTimers.js"
import {
  type ItemId,
  LEASE_LOST,
  type LeasingJournal,
  otherScheme,
  type Recording,
  type Scheme,
  type StepId
} from "../../journal/journal.js"
import * as Layout from "./layout.js"
import { makeOutbox } from "./outbox.js"
import type { Session } from "./session.js"

const RENEWALS_PER_LEASE = 5

/** Enters a new run. */
const enter = async ({ awaitReplicas, keys, link, persist, settings }: Session, id: string, scheme: Scheme) => {
  const reply = await persist(async () => {
    const opened = await Layout.open(link, keys, [id, Layout.FORMAT, scheme])
    if (settings.replicas > 0) await awaitReplicas()
    return opened
  })
  const [format, recorded, number, done] = Layout.listOf(reply).map(String)
  if (format !== Layout.FORMAT) throw new Error(`it has format ${format}, which this release cannot read`)
  if (recorded !== scheme) throw otherScheme(recorded === "key" ? "key" : "content")
  return { number: Number(number), doneAtStart: Number(done) }
}

type Send = (operation: Layout.Operation) => Promise<unknown>

const makeJournal = ({ attempt, stem }: Session, send: Send, doneAtStart: number) => {
  /** The items that this run has claimed, and has neither let go nor lost. */
  const held = new Set<string>()
  /** The latest operation that nothing waits for. */
  let lastPosted: Promise<unknown> = Promise.resolve()
  /** The first failure of such an operation. */
  let failure: Error | undefined

  const post = (operation: Layout.Operation): void => {
    lastPosted = send(operation).catch((error: Error) => {
      failure ??= error
    })
  }

  const unlessFailed = <A>(action: () => Promise<A>): Effect.Effect<A, FileError> =>
    attempt(() => (failure === undefined ? action() : Promise.reject(failure)))

  const recordOf = (id: ItemId, step: StepId, value: string) =>
    ({ kind: "record", item: Layout.itemField(id), step: Layout.stepField(step), value }) as const

  const ifStillHeld = (id: ItemId, sent: Effect.Effect<unknown, FileError>): Recording =>
    Effect.flatMap(sent, (reply) => {
      if (reply === 1) return Exit.void
      held.delete(Layout.itemField(id))
      return Exit.fail(LEASE_LOST)
    })

  const letGo = (id: ItemId, kind: "finish" | "release" | "fail"): void => {
    const item = Layout.itemField(id)
    held.delete(item)
    post({ kind, item })
  }

  const claimSome = async (ids: ReadonlyArray<ItemId>, most: number) => {
    const items = ids.map(Layout.itemField)
    const reply = await send({ kind: "claim", item: items.join(" "), value: String(most) })
    const claims = Layout.listOf(reply).map(Layout.claimOf)
    for (const [index, item] of items.entries()) if (typeof claims[index] === "object") held.add(item)
    return claims
  }

  const journal: LeasingJournal = {
    isShared: true,
    name: stem,
    doneAtStart,
    claimSome: (ids, most) => unlessFailed(() => claimSome(ids, most)),
    recordWrite: (id, step) =>
      ifStillHeld(
        id,
        unlessFailed(() => send(recordOf(id, step, Layout.STATES["in doubt"])))
      ),
    noteWrites: (id, step, state) => post(recordOf(id, step, Layout.STATES[state])),
    // This is tried even after a failure, since it saves a write from being in doubt.
    recordStep: (id, step, json) =>
      ifStillHeld(
        id,
        attempt(() => send(recordOf(id, step, Layout.STATES.finished + json)))
      ),
    finish: (id) => Effect.sync(() => letGo(id, "finish")),
    release: (id, hasFailed) => letGo(id, hasFailed ? "fail" : "release"),
    flush: attempt(async () => {
      await lastPosted
      if (failure !== undefined) throw failure
    })
  }

  /** A renewal that fails loses nothing. Whatever needs Redis next finds out whether it is back. */
  const renew = (): void => {
    // An idle run lets its lease run out. A failover can lose the record that it let an item go, and others would wait.
    if (held.size > 0) send({ kind: "renew" }).catch(() => {})
  }

  return { journal, renew }
}

/** When the scope closes, other runs can take this one's unfinished items at once. */
export const openRedisJournal = (
  session: Session,
  scheme: Scheme,
  graceMillis: number
): Effect.Effect<LeasingJournal, FileError, Scope.Scope> =>
  Effect.gen(function* () {
    const id = randomUUID()
    const { doneAtStart, number } = yield* session.attempt(() => enter(session, id, scheme))
    const send = makeOutbox(session, { id, number })
    const { journal, renew } = makeJournal(session, send, doneAtStart)

    const renewal = setInterval(renew, session.settings.leaseMillis / RENEWALS_PER_LEASE).unref()
    yield* Effect.addFinalizer(() => {
      clearInterval(renewal)
      // A lease that cannot be given up runs out by itself.
      const closing = Effect.promise(() => send({ kind: "close" }).catch(() => {}))
      return atMost(closing, graceMillis)
    })
    return journal
  })

export const removeRedisJournal = ({ attempt, keys, link, persist }: Session): Effect.Effect<void, FileError> =>
  attempt(async () => {
    const reply = await persist(() => Layout.remove(link, keys, []))
    if (reply === 0) throw new Error("a run is using it, or has died and its lease has not run out")
  })
