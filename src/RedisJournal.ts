/** A journal in Redis, which outlasts a container and lets several workers share a job. It needs the optional peer `redis`. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as check from "./internal/description/check.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import type { DurationInput } from "./internal/effect/index.js"
import { JournalTypeId, type SharedJournal } from "./internal/journal/journal.js"
import { openRedisJournal, removeRedisJournal } from "./internal/redis/journal/redisJournal.js"
import { warningOf } from "./internal/redis/journal/risks.js"
import { openSession, type Settings } from "./internal/redis/journal/session.js"
import { keyPart, prefixOf, sourceOf } from "./internal/redis/options.js"
import type { Client } from "./RedisCache.js"
import type { FileError, InvalidRequestError } from "./VolleyError.js"

/** What `make` gives, for the `journal` option of `batch` and `forEach`. Any number of runs may use it side by side. */
export type RedisJournal = SharedJournal

/** What `make` and `remove` take. Give either `url` or `client`. */
export interface Options {
  /** Runs with the same name share their items. */
  readonly name: string
  /** Such as "redis://localhost:6379" or "rediss://user:password@host/2". Each run opens a connection of its own. */
  readonly url?: string | URL | undefined
  /** It carries the commands and is never closed. */
  readonly client?: Client | undefined
  /** Every key starts with this, after the client's `keyPrefix`. Default "volley". */
  readonly prefix?: string | undefined
  /** How long a run waits for a Redis that is away, before it fails with a `FileError`. Default 10 seconds. */
  readonly timeout?: DurationInput | undefined
  /** How long after a run's last sign of life the others take over its items. Default 15 seconds. */
  readonly lease?: DurationInput | undefined
  /** A write leaves only once this many replicas have its record, so that a failover cannot lose that. Default 0. */
  readonly replicas?: number | undefined
}

const known = knownNames<Options>("RedisJournal", {
  name: 1,
  url: 1,
  client: 1,
  prefix: 1,
  timeout: 1,
  lease: 1,
  replicas: 1
})

/** Timers take no more than four times this. */
const MAX_MILLIS = 2 ** 29

const wholeMillis = (name: string, value: DurationInput): number =>
  Math.min(Math.ceil(check.positiveMillis(name, value)), MAX_MILLIS)

const settingsOf = (options: Options): Settings => {
  if (!Predicate.isObject(options)) throw check.invalid("the options of RedisJournal", "an object", typeof options)
  known.note(options)
  const { replicas = 0 } = options
  if (replicas === Infinity) throw check.invalid("replicas", "finite", replicas)
  return {
    name: keyPart("name", options.name),
    prefix: prefixOf(options),
    timeoutMillis: wholeMillis("timeout", options.timeout ?? "10 seconds"),
    leaseMillis: wholeMillis("lease", options.lease ?? "15 seconds"),
    replicas: check.count("replicas", replicas, 0)
  }
}

const connect = (options: Options, what: string) =>
  Effect.gen(function* () {
    const settings = yield* check.checked(() => settingsOf(options))
    const source = yield* sourceOf("RedisJournal", options)
    return yield* openSession(source, settings, what)
  })

/** Describes a journal. A run connects when it starts, and fails then if an option is bad or Redis cannot be used. */
export const make = (options: Options): RedisJournal => {
  let hasCheckedServer = false
  return {
    [JournalTypeId]: JournalTypeId,
    open: (scheme, graceMillis) =>
      Effect.gen(function* () {
        const session = yield* connect(options, "use the journal")
        const journal = yield* openRedisJournal(session, scheme, graceMillis)
        if (hasCheckedServer) return journal
        hasCheckedServer = true
        const warning = yield* Effect.promise(() => warningOf(session))
        if (warning !== undefined) yield* Effect.logWarning(warning)
        return journal
      })
  }
}

/** Deletes a journal, so that the next run starts from the beginning. It fails while a run is working on its items. */
export const remove = (options: Options): Effect.Effect<void, FileError | InvalidRequestError> =>
  Effect.scoped(Effect.flatMap(connect(options, "remove the journal"), removeRedisJournal))
