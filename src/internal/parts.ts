/** Makes the owners of a queue's shared state, which the stages are given. */
import * as Effect from "effect/Effect"
import { makeGuardedCache } from "./cache/guardedCache.js"
import type { Service as Cache } from "./cache/store.js"
import { makeCallers } from "./caller/callers.js"
import type { Service as Delivery } from "./caller/delivery.js"
import { makeUserCode } from "./caller/userCode.js"
import { makeFork } from "./concurrency/fork.js"
import { makeTimers } from "./concurrency/timers.js"
import { makeWork } from "./concurrency/work.js"
import { makeAddedRequests } from "./dispatch/addedRequests.js"
import { makeCacheDispatcher } from "./dispatch/cacheDispatcher.js"
import { makeNetworkDispatchers } from "./dispatch/networkDispatchers.js"
import * as Fx from "./effect/index.js"
import { makeRefreshes } from "./flight/refreshes.js"
import type { Settings } from "./request/settings.js"
import type { Service as Network } from "./stack/network.js"
import { makeInvalidations } from "./stages/state/invalidations.js"
import { makeTokens } from "./stages/state/tokens.js"
import { makeUnshareable } from "./stages/state/unshareable.js"
import { makeTelemetry } from "./telemetry/telemetry.js"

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
    const userCode = makeUserCode(Fx.servicesIn(yield* Effect.context<never>()))
    const work = makeWork()
    const telemetry = makeTelemetry(timers, fork, settings.metrics)
    const cache = makeGuardedCache(store, fork, work, timers)
    const tokens = settings.auth && makeTokens(settings.auth, settings.rules, userCode, timers)
    const dispatchers = yield* makeNetworkDispatchers(settings, timers, fork)

    yield* Effect.addFinalizer(() =>
      Effect.gen(function* () {
        tokens?.close()
        yield* dispatchers.close
        timers.close()
        yield* telemetry.events.close
      })
    )

    const lookUp = yield* makeCacheDispatcher(cache, timers.wallTime)
    const invalidations = makeInvalidations(cache, dispatchers, fork)
    yield* invalidations.watch

    return {
      settings,
      network,
      delivery,
      fork,
      timers,
      userCode,
      work,
      telemetry,
      cache,
      tokens,
      dispatchers,
      lookUp,
      invalidations,
      callers: makeCallers(settings.maxPending, timers, userCode),
      addedRequests: makeAddedRequests(settings, dispatchers),
      refreshes: makeRefreshes(fork, work, timers, telemetry),
      unshareable: makeUnshareable()
    }
  })

export type Parts = Fx.SuccessOf<ReturnType<typeof makeParts>>
