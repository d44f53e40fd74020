/**
 * Takes a run's operations to Redis, in their order, with one call at a time for all that are waiting.
 *
 * The order is what makes a retry safe: a late "nothing was written" must never erase the record of the next write.
 */
import { Fifo } from "../../collections/fifo.js"
import { nextTurn, performance } from "../../host/realTimers.js"
import { apply, argumentsOf, listOf, type Operation, STATES } from "./layout.js"
import type { Session } from "./session.js"

/** A call takes no further operation past these, so that none holds the server for long. */
const MAX_OPERATIONS = 512
const MAX_CHARACTERS = 1024 * 1024

const LOST_RECORDS =
  "it was removed, or Redis has lost records of this run, so another run may repeat their writes; " +
  "see docs/scaling.md for the settings that prevent a loss"

interface Waiting {
  readonly operation: Operation
  readonly resolve: (reply: unknown) => void
  readonly reject: (error: unknown) => void
}

const isForWrite = ({ kind, value }: Operation): boolean => kind === "record" && value === STATES["in doubt"]

/** Gives what tells the time since now. The monotonic clock stands still while the machine sleeps, so both count. */
const startStopwatch = (): (() => number) => {
  const monotonic = performance.now()
  const wall = Date.now()
  return () => Math.max(performance.now() - monotonic, Date.now() - wall)
}

/** Gives what sends an operation, and resolves with its reply. */
export const makeOutbox = (session: Session, run: { readonly id: string; readonly number: number }) => {
  const { keys, link } = session
  const { leaseMillis, replicas } = session.settings
  const waiting = new Fifo<Waiting>()
  let isSending = false
  let call = 0
  /** The last call that has let a write leave. To lose any later one is safe. */
  let lastCallForWrite = 0

  /** Undefined if Redis has not seen the call numbered `needed`. */
  const applyAll = async (operations: ReadonlyArray<Operation>, needed: number) => {
    const heading = [run.id, run.number, leaseMillis, call, needed].map(String)
    const reply = await apply(link, keys, [...heading, ...operations.flatMap(argumentsOf)])
    return reply === 0 ? undefined : listOf(reply)
  }

  const applyForWrites = async (operations: ReadonlyArray<Operation>) => {
    const elapsedMillis = startStopwatch()
    const replies = await applyAll(operations, lastCallForWrite)
    if (replies === undefined) return undefined
    if (replicas > 0) {
      await session.awaitReplicas()
      // A Sentinel's or a cluster's client may have put that question to a new primary, which lacks the records.
      if ((await applyAll([], call)) === undefined) throw new Error("a failover has lost the record")
    }
    // The process may have been frozen since Redis answered, and its items taken over.
    if (elapsedMillis() > leaseMillis / 2) throw new Error("its reply took more than half of the lease")
    lastCallForWrite = call
    return replies
  }

  const send = async (operations: ReadonlyArray<Operation>): Promise<ReadonlyArray<unknown>> => {
    call++
    const hasWrites = operations.some(isForWrite)
    const replies = await session.persist(() =>
      hasWrites ? applyForWrites(operations) : applyAll(operations, lastCallForWrite)
    )
    if (replies === undefined) throw new Error(LOST_RECORDS)
    return replies
  }

  const takeGroup = (): Array<Waiting> => {
    const group: Array<Waiting> = []
    let characters = 0
    while (group.length < MAX_OPERATIONS && characters < MAX_CHARACTERS) {
      const next = waiting.take()
      if (next === undefined) break
      group.push(next)
      characters += next.operation.value?.length ?? 0
    }
    return group
  }

  const sendAll = async (): Promise<void> => {
    isSending = true
    while (waiting.size > 0) {
      // Whoever has just had a reply gets the chance to add to this call.
      await nextTurn()
      const group = takeGroup()
      try {
        const replies = await send(group.map(({ operation }) => operation))
        group.forEach(({ resolve }, index) => resolve(replies[index]))
      } catch (error) {
        for (const { reject } of group) reject(error)
      }
    }
    isSending = false
  }

  return (operation: Operation): Promise<unknown> =>
    new Promise((resolve, reject) => {
      waiting.add({ operation, resolve, reject })
      if (!isSending) void sendAll()
    })
}
