/** A journal in one file, for one run at a time. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { FileError } from "../../VolleyError.js"
import { clearInterval, setInterval } from "../host/realTimers.js"
import { type JournalFile, openFile } from "./file.js"
import { encode } from "./format.js"
import { type History, makeHistory, type OutputHistory, type RowsMark, type RowsPlan, V1_STATES } from "./history.js"
import { digestOf, makeCounter } from "./identity.js"
import { jsonOf } from "./itemJsonV1.js"
import { type Claim, fileError, type ItemId, type Journal, type Past, type Scheme, WHOLE_ITEM } from "./journal.js"

/** A power cut loses the records of about this long, other than those of writes. */
const SYNC_MILLIS = 1000

const NO_ITEM: ItemId = { digest: "", occurrence: 0 }

const noPast: Past = new Map()

/** What the output needs of the journal, to have each row once. Its functions throw a `FileError`. */
export interface RowLog {
  readonly history: Readonly<OutputHistory>
  /** It resolves when the rows may be written. */
  readonly beginRows: (plan: RowsPlan) => Promise<void>
  readonly finishWithRows: (id: ItemId, mark: RowsMark) => void
}

/** Gives what finds an item as format 1 recorded it, and records it anew as it is known now. */
const makeAdopter = (history: History, file: JournalFile) => {
  const count = makeCounter()

  const oldIdOf = (item: unknown): ItemId | undefined => {
    try {
      return count(digestOf(jsonOf(item)))
    } catch {
      // Format 1 could not have recorded it.
      return undefined
    }
  }

  return (id: ItemId, item: unknown, found: Claim | undefined): Claim | undefined => {
    const oldId = oldIdOf(item)
    const state = oldId === undefined ? V1_STATES.n : history.ofFormat1.get(oldId)
    if (oldId === undefined || state === V1_STATES.n || found !== undefined) return found
    const isDone = state === V1_STATES.d
    // The old record is cleared, so that no later run adopts it again.
    file.append(Buffer.concat([encode(isDone ? "D" : "S", id, WHOLE_ITEM), encode("n", oldId, WHOLE_ITEM)]))
    return isDone ? "done" : new Map([[WHOLE_ITEM, "in doubt"]])
  }
}

const makeJournal = (path: string, history: History, file: JournalFile): Journal & { readonly rows: RowLog } => {
  const toError = (cause: unknown) => fileError("write the journal", path, cause)
  const adopt = history.hasFormat1() ? makeAdopter(history, file) : undefined

  const attempt = <A>(action: () => A): Exit.Exit<A, FileError> => {
    try {
      return Exit.succeed(action())
    } catch (cause) {
      return Exit.fail(toError(cause))
    }
  }

  const append = (record: Buffer) => attempt(() => file.append(record))

  const appendNeeded = async (record: Buffer): Promise<void> => {
    try {
      await file.appendNeeded(record)
    } catch (cause) {
      throw toError(cause)
    }
  }

  const claim = (id: ItemId, item: unknown): Claim => {
    const found = history.take(id, file.read)
    return (adopt === undefined ? found : adopt(id, item, found)) ?? noPast
  }

  return {
    isShared: false,
    claim: (id, item) => attempt(() => claim(id, item)),
    // `appendNeeded` rejects with nothing else.
    recordWrite: (id, step) =>
      Effect.tryPromise({ try: () => appendNeeded(encode("S", id, step)), catch: (error) => error as FileError }),
    noteWrites: (id, step, state) => void append(encode(state === "none" ? "N" : "C", id, step)),
    recordStep: (id, step, json) => append(encode("R", id, step, json)),
    finish: (id) => append(encode("D", id, WHOLE_ITEM)),
    release: () => {},
    rows: {
      history: history.output,
      beginRows: (plan) => appendNeeded(encode("O", NO_ITEM, WHOLE_ITEM, JSON.stringify(plan))),
      finishWithRows: (id, mark) => {
        try {
          file.append(encode("D", id, WHOLE_ITEM, JSON.stringify(mark)))
        } catch (cause) {
          throw toError(cause)
        }
      }
    }
  }
}

/** The journal is locked until the scope closes. `flush` fails if its records did not reach the file at the path. */
export const openFileJournal = (path: string, scheme: Scheme) =>
  Effect.gen(function* () {
    const history = makeHistory()
    const opening = Effect.tryPromise({
      try: () => openFile(path, scheme, history.add),
      catch: (cause) => fileError("use the journal", path, cause)
    })
    const file = yield* Effect.acquireRelease(opening, (opened) => Effect.promise(opened.close))

    // A disk that fails shows at the next write, or at the end.
    const sync = () => file.sync().catch(() => {})
    const syncing = setInterval(() => void sync(), SYNC_MILLIS).unref()
    yield* Effect.addFinalizer(() => {
      clearInterval(syncing)
      return Effect.promise(sync)
    })

    const flush = Effect.tryPromise({ try: file.sync, catch: (cause) => fileError("write the journal", path, cause) })
    return { ...makeJournal(path, history, file), flush }
  }) satisfies Effect.Effect<Journal, FileError, Scope.Scope>
