/** A journal's link to Redis, which waits out a short absence and then fails. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { FileError } from "../../../VolleyError.js"
import { performance, setTimeout } from "../../host/realTimers.js"
import { fileError } from "../../journal/journal.js"
import type { Source } from "../connection.js"
import { explain, isRefusal } from "../failures.js"
import { type Link, makeLink } from "../link.js"
import { keysOf, stemOf } from "./layout.js"

export interface Settings {
  readonly prefix: string
  readonly name: string
  readonly timeoutMillis: number
  readonly leaseMillis: number
  readonly replicas: number
}

export interface Session {
  readonly settings: Settings
  readonly link: Link
  /** What its keys start with, which stands for a path in errors. */
  readonly stem: string
  readonly keys: ReadonlyArray<string>
  readonly attempt: <A>(action: () => Promise<A>) => Effect.Effect<A, FileError>
  /** The call must be safe to repeat. Once the timeout has passed, each gets one try until Redis is back. */
  readonly persist: <A>(call: () => Promise<A>) => Promise<A>
  /** Rejects unless enough replicas have all that this link has written. */
  readonly awaitReplicas: () => Promise<void>
}

const RETRY_MILLIS = 100

const pause = () => new Promise((resolve) => setTimeout(resolve, RETRY_MILLIS))

/** `what` is what cannot be done if it fails, as `fileError` takes it. */
export const openSession = (
  source: Source,
  settings: Settings,
  what: string
): Effect.Effect<Session, never, Scope.Scope> =>
  Effect.gen(function* () {
    const prefix = source.keyPrefix + settings.prefix
    const stem = stemOf(prefix, settings.name)
    const keys = keysOf(stem)
    // A connection that has died in silence is given up soon enough to try another.
    const replyMillis = Math.ceil(settings.timeoutMillis / 2)
    const link = makeLink(source, replyMillis)
    let failingSince: number | undefined
    let isClosed = false

    const persist = async <A>(call: () => Promise<A>): Promise<A> => {
      while (true) {
        const calledAt = performance.now()
        try {
          const result = await call()
          failingSince = undefined
          return result
        } catch (cause) {
          // The wait for the first reply counts too, but not a time in which this process was frozen.
          failingSince ??= Math.max(calledAt, performance.now() - replyMillis)
          const isOver = isClosed || isRefusal(cause) || performance.now() - failingSince >= settings.timeoutMillis
          if (isOver) throw new Error(explain(cause, `the keys ~${prefix}:journal:*`), { cause })
        }
        await pause()
      }
    }

    const awaitReplicas = async (): Promise<void> => {
      const { replicas } = settings
      const count = Number(await link.send(["WAIT", String(replicas), String(Math.ceil(replyMillis / 2))], keys[0]))
      if (count < replicas) throw new Error(`only ${count} of ${replicas} replicas have confirmed the record`)
    }

    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        isClosed = true
        link.close()
      })
    )
    yield* Effect.promise(() => link.start())

    const attempt = <A>(action: () => Promise<A>): Effect.Effect<A, FileError> =>
      Effect.tryPromise({ try: action, catch: (cause) => fileError(what, stem, cause) })

    return { settings, link, stem, keys, attempt, persist, awaitReplicas }
  })
