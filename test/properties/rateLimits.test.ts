/** Batches against limiters of random kind, size, window, headers and latency. SEEDS=500 tries more of them. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RetryPolicy } from "effect-volley"
import { times } from "../support/queue.js"
import { seededRandom, simulate, START } from "../support/simulation.js"

// Each kind of limiter gives, for a time, how much is left, when one more fits, and when all of it is back.
const kinds = {
  "fixed window": (size, millis, phase) => {
    let end = phase
    let used = 0
    const look = (now) => {
      if (now >= end) {
        end += millis * (1 + Math.floor((now - end) / millis))
        used = 0
      }
      return { left: size - used, nextAt: end, fullAt: end }
    }
    return { look, take: () => used++ }
  },
  "sliding window": (size, millis) => {
    let ends = []
    const look = (now) => {
      ends = ends.filter((end) => end > now)
      return { left: size - ends.length, nextAt: ends[0] ?? now, fullAt: ends.at(-1) ?? now }
    }
    return { look, take: (now) => ends.push(now + millis) }
  },
  "token bucket": (size, millis) => {
    const each = millis / size
    let fullAt = 0
    const look = (now) => {
      fullAt = Math.max(fullAt, now)
      return { left: Math.floor(size - (fullAt - now) / each + 1e-9), nextAt: fullAt - millis + each, fullAt }
    }
    return { look, take: () => (fullAt += each) }
  }
}

const seconds = (millis) => String(Math.ceil(millis / 1000))

const dialects = {
  none: () => ({}),
  "retry-after": ({ isAdmitted, nextAt, now }) => (isAdmitted ? {} : { "retry-after": seconds(nextAt - now) }),
  "retry-after-ms": ({ isAdmitted, nextAt, now }) =>
    isAdmitted ? {} : { "retry-after-ms": String(Math.ceil(nextAt - now)) },
  epoch: ({ epoch, left, nextAt }) => ({
    "x-rate-limit-remaining": String(left),
    "x-rate-limit-reset": seconds(epoch + nextAt)
  }),
  iso: ({ epoch, left, nextAt }) => ({
    "x-ratelimit-remaining": String(left),
    "x-ratelimit-reset": new Date(epoch + Math.ceil(nextAt)).toISOString()
  }),
  ietf: ({ left, nextAt, now }) => ({ ratelimit: `"all";r=${left};t=${seconds(nextAt - now)}` }),
  duration: ({ fullAt, left, now, size }) => ({
    "x-ratelimit-limit-requests": String(size),
    "x-ratelimit-remaining-requests": String(left),
    "x-ratelimit-reset-requests": `${Math.ceil(fullAt - now)}ms`
  })
}

const ROUTES = ["users", "orders", "files"]

const scenarioOf = (seed) => {
  const random = seededRandom(seed)
  const pick = (all) => all[Math.floor(random() * all.length)]
  const size = pick([5, 10, 20, 40, 60])
  return {
    seed,
    size,
    count: Math.max(60, 4 * size),
    kind: pick(Object.keys(kinds)),
    windowMillis: pick([1000, 2000, 10_000, 30_000, 60_000]),
    dialect: pick(Object.keys(dialects)),
    latency: pick([5, 50, 300, 2000]),
    skew: pick([0, 0, -3_600_000, 5000]),
    method: pick(["GET", "GET", "POST"]),
    routes: pick([1, 1, 3]),
    phase: random()
  }
}

const run = ({ count, dialect, kind, latency, method, phase, routes, seed, size, skew, windowMillis }) => {
  const random = seededRandom(seed + 1)
  const limiter = kinds[kind](size, windowMillis, Math.floor(phase * windowMillis))
  const epoch = START + skew
  return simulate({
    count,
    pathOf: (i) => `/${ROUTES[i % routes]}/${i}`,
    request: () => ({ method }),
    options: { retry: RetryPolicy.patient },
    latency: () => Math.ceil(latency * (0.5 + random())) + 1,
    refusalLatency: Math.min(latency, 100),
    limit: (now) => {
      if (limiter.look(now).left < 1) return false
      limiter.take(now)
      return true
    },
    reply: (isAdmitted, now) => {
      const said = dialects[dialect]({ ...limiter.look(now), epoch, isAdmitted, now, size })
      return { headers: { date: new Date(epoch + now).toUTCString(), ...said } }
    }
  })
}

const scenarios = times(Number(process.env.SEEDS ?? 20), (index) => scenarioOf(index + 1))

it.live.each(scenarios)("a patient batch ends whole, in good time, with few refusals: %j", (scenario) =>
  Effect.map(run(scenario), ({ lost, millis, refused, served }) => {
    const { count, latency, size, windowMillis } = scenario
    const windows = count / size
    expect(lost).toEqual([])
    expect(served).toHaveLength(count)
    // Each window may cost a round trip, and a second by which its reset is rounded up.
    expect(millis).toBeLessThan(1.5 * windows * (windowMillis + latency + 1000))
    // 32 go before anything is known, and a window that says nothing has to be probed.
    expect(refused).toBeLessThan(32 + 20 * windows + count / 4)
  })
)
