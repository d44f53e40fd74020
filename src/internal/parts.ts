/** The owners of a queue's shared state, which the stages are given. */
import * as Effect from "effect/Effect"
import type * as Fx from "./effect/index.js"
import type { Service as Cache } from "./cache/store.js"
import { makeGuardedCache } from "./cache/guardedCache.js"
import type { Settings } from "./request/settings.js"
import { makeFork } from "./concurrency/fork.js"
import { makeTimers } from "./concurrency/timers.js"
import { makeWork } from "./concurrency/work.js"
import type { Service as Network } from "./stack/network.js"
import { makeTelemetry } from "./telemetry/telemetry.js"
import { makeCacheDispatcher } from "./dispatch/cacheDispatcher.js"
import { makeCallers } from "./caller/callers.js"
import type { Service as Delivery } from "./caller/delivery.js"
import { makeInvalidations } from "./stages/state/invalidations.js"
import { makeNetworkDispatchers } from "./dispatch/networkDispatchers.js"
import { makeRefreshes } from "./flight/refreshes.js"
import { makeHeldRequests } from "./dispatch/heldRequests.js"
import { makeTokens } from "./stages/state/tokens.js"
import { makeUnshareable } from "./stages/state/unshareable.js"

export interface Given {
  readonly settings: Settings
  readonly cache: Cache
  readonly network: Network
  readonly delivery: Delivery
}

export const makeParts = ({ cache: store, delivery, network, settings }: Given) =>
  Effect.gen(function* () {
    const fork = yield* makeFork
    const timers = makeTimers(yield* Effect.clockWith(Effect.succeed), fork)
    const work = makeWork()
    const telemetry = makeTelemetry(timers, fork)
    const cache = makeGuardedCache(store, fork, work, timers.now)
    const dispatchers = yield* makeNetworkDispatchers(settings, timers, fork)
    yield* Effect.addFinalizer(() => Effect.all([dispatchers.close, Effect.sync(timers.close), telemetry.events.close]))
    return {
      ...{ settings, network, delivery, fork, timers, work, telemetry, cache, dispatchers },
      callers: makeCallers(settings.maxPending, timers),
      lookUp: yield* makeCacheDispatcher(cache, timers.now),
      invalidations: yield* makeInvalidations(cache, dispatchers),
      heldRequests: makeHeldRequests(settings, dispatchers.giveWay),
      refreshes: makeRefreshes(fork, work, timers, telemetry),
      tokens: settings.auth && makeTokens(settings.auth, fork),
      unshareable: makeUnshareable()
    }
  })

export type Parts = Fx.SuccessOf<ReturnType<typeof makeParts>>
