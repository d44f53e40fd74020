/** What a batch needs of a journal. A file and Redis each implement it. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Request from "../../Request.js"
import { FileError, type InvalidRequestError } from "../../VolleyError.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"

export interface ItemId {
  /** 16 bytes of a hash of the item or of its key, as Latin-1 text. */
  readonly digest: string
  /** How many equal items came before it. */
  readonly occurrence: number
}

/** 8 bytes of a hash of a step's name, as Latin-1 text. */
export type StepId = string

/** Stands for whatever an item does outside its steps, which in `batch` is everything. */
export const WHOLE_ITEM: StepId = "\0".repeat(8)

/** What is known of the writes of a step that has not finished. */
export type Doubt = "in doubt" | "carried out"

/** What earlier runs have made of an item's steps. A finished one has its result's JSON, which is empty for undefined. */
export type Past = ReadonlyMap<StepId, Doubt | { readonly json: string }>

export type Claim = Past | "done"

/** "taken" is for an item that a run beside this one is working on, and "failed" for one whose failure it has reported. */
export type SharedClaim = Claim | "taken" | "failed"

/** Whether items are known by their keys or by their content. A journal has one or the other. */
export type Scheme = "key" | "content"

/** Another run has taken the item over. */
export const LEASE_LOST = "lease lost"

export type Recording = Effect.Effect<void, FileError | typeof LEASE_LOST>

/** What a run records of an item, which is its own from the claim until `finish` or `release`. */
interface Records {
  /** It ends when the record will outlast a crash, and the item is still this run's. Only then may the write leave. */
  readonly recordWrite: (id: ItemId, step: StepId) => Recording
  /** Nothing waits for this. If it is lost, the write stays in doubt, which is safe. */
  readonly noteWrites: (id: ItemId, step: StepId, state: "carried out" | "none") => void
  readonly recordStep: (id: ItemId, step: StepId, json: string) => Recording
  /** It need not wait for the record. A failure then shows in a later call, or in `flush`. */
  readonly finish: (id: ItemId) => Effect.Effect<void, FileError>
  /** For an item that has not finished. */
  readonly release: (id: ItemId, hasFailed: boolean) => void
}

/** A journal that one run has to itself. */
export interface ExclusiveJournal extends Records {
  readonly isShared: false
  readonly claim: (id: ItemId, item: unknown) => Effect.Effect<Claim, FileError>
}

/** A journal whose items other runs work on at the same time. */
export interface LeasingJournal extends Records {
  readonly isShared: true
  readonly name: string
  /** How many items were done when this run began. */
  readonly doneAtStart: number
  /** Answers for the items in their order, and stops once `most` of them have become this run's own. */
  readonly claimSome: (ids: ReadonlyArray<ItemId>, most: number) => Effect.Effect<ReadonlyArray<SharedClaim>, FileError>
  /** It ends when every record so far has been made, and fails if one could not be. */
  readonly flush: Effect.Effect<void, FileError>
}

export type Journal = ExclusiveJournal | LeasingJournal

export const JournalTypeId: unique symbol = Symbol.for("effect-volley/Journal")

/** A journal that is no file, such as `RedisJournal.make` gives. */
export interface SharedJournal {
  readonly [JournalTypeId]: typeof JournalTypeId
  /** @internal */
  readonly open: (
    scheme: Scheme,
    graceMillis: number
  ) => Effect.Effect<Journal, FileError | InvalidRequestError, Scope.Scope>
}

/** `what` is what could not be done, up to the path. */
export const fileError = (what: string, path: string, cause: unknown): FileError =>
  new FileError({
    request: Request.bytes(WHOLE_BATCH),
    path,
    cause,
    reason: `cannot ${what} ${path} (${messageOf(cause)})`
  })

/** Going on would take every item for a new one, and so repeat its writes. */
export const otherScheme = (recorded: Scheme): Error =>
  new Error(
    recorded === "key"
      ? "its items were recorded by their keys, so give the same key option again"
      : "its items were recorded without a key, so leave the key option out; a new journal would repeat their writes"
  )
