/**
 * Gets this run its share of the items of a shared journal.
 *
 * Every worker reads every item, and most are done or taken. So the reader only lines items up, and a fiber of its own
 * asks about many in one round trip. It claims no more of them than the run is about to start.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { keepingAsyncScope } from "../caller/context.js"
import { realSleep } from "../concurrency/realTime.js"
import * as Fx from "../effect/index.js"
import type { Claim, ItemId, LeasingJournal } from "../journal/journal.js"
import { roughBytesOf } from "./bodies.js"
import type { Run } from "./run.js"

/** The reader waits while this much is lined up. */
const MAX_LINED_UP = 512
const MAX_LINED_UP_BYTES = 32 * 1024 * 1024

/** `batch` cannot tell how many of its items the waiting room will start, so it claims this many at a time. */
const BATCH_CLAIMS = 16

/** The items that other runs hold are looked at again this often. At the end of the input it starts with the least. */
const MIN_POLL_MILLIS = 25
const MAX_POLL_MILLIS = 1000

/** Takes an item that is done, or that has become this run's own. */
export type Admit = (item: unknown, id: ItemId, claim: Claim) => Effect.Effect<void, unknown>

interface Candidate {
  readonly item: unknown
  readonly id: ItemId
}

/** `pause` ends when the run has room for another item. */
export const makeClaimer = (run: Run, journal: LeasingJournal, admit: Admit, pause: () => Effect.Effect<void>) => {
  const { changes, readAhead, taken } = run
  /** An item leaves it only once it has been admitted, or put among the taken. */
  const line: Array<Candidate & { readonly bytes: number }> = []
  let lineBytes = 0
  /** How many items the last round trip got through, which is about how many the next one will. */
  let lastAnswered = 0

  const until = (holds: () => boolean) => keepingAsyncScope(run.context, changes.until(holds))
  const isFull = () => line.length >= MAX_LINED_UP || lineBytes >= MAX_LINED_UP_BYTES

  const lineUp = ({ id, item }: Candidate): void => {
    const bytes = roughBytesOf(item)
    line.push({ item, id, bytes })
    lineBytes += bytes
    if (line.length === 1) changes.notify()
  }

  const revisit = (): void => {
    for (const { id, item } of taken.splice(0)) if (id !== undefined) lineUp({ id, item })
  }

  const claimNext = Effect.gen(function* () {
    yield* until(() => line.length > 0)
    yield* pause()
    const most = Math.min(run.freePlaces() ?? BATCH_CLAIMS, MAX_LINED_UP)
    // Most items turn out to be done or taken, so it asks about more than it can claim.
    const asked = line.slice(0, Math.min(2 * Math.max(most, lastAnswered), MAX_LINED_UP))
    const ids = asked.map(({ id }) => id)
    const claims = yield* Fx.catchAll(journal.claimSome(ids, most), (error) => {
      run.overseer.onJournalError(error)
      return Effect.never
    })

    for (const [index, { bytes, id, item }] of asked.entries()) {
      const claim = claims[index]
      if (claim === undefined) break
      if (typeof claim === "object") yield* pause()
      if (claim === "taken") taken.push({ item, id })
      else if (claim === "failed") run.skip(item, claim)
      else yield* admit(item, id, claim)
      lineBytes -= bytes
    }
    line.splice(0, claims.length)
    lastAnswered = claims.length
    changes.notify()
  })

  const claimAll = Effect.gen(function* () {
    while (true) yield* claimNext
  })

  const revisitAll = Fx.forever(Effect.map(realSleep(MAX_POLL_MILLIS), revisit))

  /** Waits until the line is empty and this run's own items have been handled. */
  const drain = until(() => line.length === 0 && readAhead.isEmpty())

  return {
    /** For the reader, with each item. */
    claim: (item: unknown, id: ItemId): Effect.Effect<void, unknown> => {
      lineUp({ item, id })
      return isFull() ? until(() => !isFull()) : Exit.void
    },
    drain,
    /** For the reader, after the last item. It ends when no run holds any item. */
    finish: Effect.gen(function* () {
      for (let pollMillis = MIN_POLL_MILLIS; ; pollMillis = Math.min(2 * pollMillis, MAX_POLL_MILLIS)) {
        yield* until(() => line.length === 0 && (taken.length > 0 || readAhead.isEmpty()))
        if (taken.length === 0) return
        yield* realSleep(pollMillis)
        revisit()
      }
    }),
    /** It runs beside the reader, and ends only if the user's code for an item fails. */
    loop: Fx.catchCause(Effect.raceFirst(claimAll, revisitAll), (cause) =>
      Effect.andThen(until(readAhead.isEmpty), Exit.failCause(cause))
    )
  }
}

export type Claimer = ReturnType<typeof makeClaimer>
