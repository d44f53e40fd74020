import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { randomUUID } from "node:crypto"
import { type CacheError, type Change, type Service } from "../cache/store.js"
import * as Fx from "../effect/index.js"
import type { Source } from "./connection.js"
import { makeEntries } from "./entries.js"
import { makeFailures } from "./failures.js"
import { makeFleet } from "./fleet.js"
import { makeLayout } from "./layout.js"
import { type Leases, makeLeases } from "./leases.js"
import { makeLink } from "./link.js"
import { decodeMessage } from "./messages.js"

export interface Settings {
  readonly prefix: string
  readonly timeoutMillis: number
  readonly keepStaleMillis: number
  readonly maxLeaseWaitMillis: number
  readonly maxEntryBytes: number
}

/** Wires the parts of the Redis store together, for the life of a scope. */
export const makeRedis = (source: Source, settings: Settings): Effect.Effect<Service, never, Scope.Scope> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clockWith(Effect.succeed)
    const self = randomUUID()
    const watchers = new Set<(change: Change) => void>()
    const report = (change: Change) => watchers.forEach((watcher) => watcher(change))

    const prefix = source.keyPrefix + settings.prefix
    const layout = makeLayout(prefix)
    const { failure, warnIfDenied } = makeFailures(prefix)
    const attempt = <A>(operation: (signal: AbortSignal) => Promise<A>): Effect.Effect<A, CacheError> =>
      Effect.tryPromise({ try: operation, catch: failure })

    const link = makeLink(source, settings.timeoutMillis, {
      channel: layout.channel,
      onState: (connected) => {
        report({ _tag: connected ? "Connected" : "Disconnected" })
        leases.onReleased(undefined)
      },
      onMessage: (text) => {
        const message = decodeMessage(text)
        if (message === undefined) return
        if ("released" in message) leases.onReleased(message.released)
        else if (message.from !== self) report({ _tag: "Changed", selection: message.changed })
      }
    })
    const leases: Leases = makeLeases(link, layout, settings.maxLeaseWaitMillis)
    const entries = makeEntries(link, layout, { ...settings, self, now: () => Fx.millisOf(clock) })
    const fleet = makeFleet(link, layout)

    yield* Effect.addFinalizer(() => Effect.sync(() => link.close()))
    yield* Effect.promise(() => link.start())

    // A lease that cannot be released runs out by itself.
    const releasing = (release: () => Promise<unknown>) =>
      Effect.matchEffect(Effect.tryPromise({ try: release, catch: identity }), {
        onSuccess: () => Effect.void,
        onFailure: warnIfDenied
      })

    const lease: Service["lease"] = (key) =>
      Effect.map(
        attempt((signal) => leases.take(key, signal)),
        (release) => (release === undefined ? Effect.void : releasing(release))
      )

    return {
      get: (key) => attempt(() => entries.get(key)),
      set: (key, entry) =>
        attempt(async () => {
          // A tier above must not keep what Redis refused.
          if (!(await entries.set(key, entry))) report({ _tag: "Changed", selection: { _tag: "Key", key } })
        }),
      remove: (selection) => attempt(() => entries.remove(selection)),
      keys: (name) => attempt(() => entries.keys(name)),
      lease: settings.maxLeaseWaitMillis === 0 ? undefined : lease,
      listStored: Stream.suspend(() => Stream.fromAsyncIterable(entries.all(), failure)),
      fleet: {
        enter: (...args) => attempt(() => fleet.enter(...args)),
        hold: (...args) => attempt(() => fleet.hold(...args))
      },
      watch: (watcher) =>
        Effect.acquireRelease(
          Effect.sync(() => {
            watchers.add(watcher)
            watcher({ _tag: link.isConnected() ? "Connected" : "Disconnected" })
          }),
          () => Effect.sync(() => watchers.delete(watcher))
        )
    }
  })
