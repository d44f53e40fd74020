/** A batch's journal: which items earlier runs have done, and which writes they may have carried out. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import * as Request from "../../Request.js"
import { FileError, InvalidRequestError } from "../../VolleyError.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"
import { clearInterval, setInterval } from "../host/realTimers.js"
import { type JournalFile, openFile } from "./file.js"
import { digestOf, encode, type ItemId, type Kind } from "./format.js"
import { ItemTable } from "./itemTable.js"

/** A power cut loses the records of about this long, other than those of writes. */
const SYNC_MILLIS = 1000

const STATES = ["new", "in doubt", "done"] as const
const STATE_AFTER = { N: 0, S: 1, D: 2 }

/** An item's value in the table is its state, plus this for each time that this run has met its first occurrence. */
const SEEN = 4

/** What earlier runs have made of an item. */
export interface Entry {
  readonly id: ItemId
  readonly state: (typeof STATES)[number]
}

export interface Journal {
  /** Each call counts one more occurrence of the item. */
  readonly lookUp: (item: unknown) => Exit.Exit<Entry, InvalidRequestError>
  /** It ends when the record is on the disk, and only then may the write be sent. */
  readonly recordSending: (id: ItemId) => Effect.Effect<void, FileError>
  readonly recordNotCarriedOut: (id: ItemId) => void
  readonly recordDone: (id: ItemId) => Exit.Exit<void, FileError>
}

const fileError = (path: string, verb: string, cause: unknown): FileError => {
  const reason = `cannot ${verb} the journal ${path} (${messageOf(cause)})`
  return new FileError({ request: Request.bytes(WHOLE_BATCH), path, cause, reason })
}

const lookUp = (table: ItemTable, item: unknown): ReturnType<Journal["lookUp"]> => {
  let digest: string
  try {
    digest = digestOf(item)
  } catch (cause) {
    const reason = `a journal knows an item by its JSON, and one has none (${messageOf(cause)})`
    return Exit.fail(new InvalidRequestError({ reason, cause }))
  }
  const first = { digest, occurrence: 0 }
  const valueOfFirst = table.get(first)
  table.set(first, valueOfFirst + SEEN)

  const id = { digest, occurrence: Math.floor(valueOfFirst / SEEN) }
  const value = id.occurrence === 0 ? valueOfFirst : table.get(id)
  return Exit.succeed({ id, state: STATES[value % SEEN] ?? "new" })
}

const makeJournal = (path: string, table: ItemTable, file: JournalFile): Journal => {
  const toError = (cause: unknown) => fileError(path, "write", cause)

  const record = (kind: Kind, id: ItemId): Exit.Exit<void, FileError> => {
    try {
      file.append(encode(kind, id))
      return Exit.void
    } catch (cause) {
      return Exit.fail(toError(cause))
    }
  }

  const synced = Effect.tryPromise({ try: file.sync, catch: toError })

  return {
    lookUp: (item) => lookUp(table, item),
    recordSending: (id) => Effect.flatMap(record("S", id), () => synced),
    // If this record cannot be written, the write stays in doubt, which is safe.
    recordNotCarriedOut: (id) => {
      record("N", id)
    },
    recordDone: (id) => record("D", id)
  }
}

/** The journal is locked until the scope closes. */
export const openJournal = (path: string): Effect.Effect<Journal, FileError, Scope.Scope> =>
  Effect.gen(function* () {
    const table = new ItemTable()
    const opening = Effect.tryPromise({
      try: () => openFile(path, (record) => table.set(record, STATE_AFTER[record.kind])),
      catch: (cause) => fileError(path, "use", cause)
    })
    const file = yield* Effect.acquireRelease(opening, (opened) => Effect.promise(opened.close))

    // A disk that fails shows at the next write, so nobody needs to hear of a sync that does.
    const sync = () => file.sync().catch(() => {})
    const syncing = setInterval(() => void sync(), SYNC_MILLIS).unref()
    yield* Effect.addFinalizer(() => {
      clearInterval(syncing)
      return Effect.promise(sync)
    })

    return makeJournal(path, table, file)
  })
