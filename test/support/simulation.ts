/** Batches against simulated origins, on a clock that jumps to whatever is due next. */
import { Cause, Clock, Duration, Effect, Exit, Fiber } from "effect"
import { atOnce, get, recordEvents, scripted, settle, times } from "./queue.js"

export const START = Date.UTC(2030, 0, 1)

/** Runs an effect in virtual time, which it is given as milliseconds since the start. */
export const inVirtualTime = (make, { maxMillis = 6 * 3_600_000 } = {}) =>
  Effect.gen(function* () {
    let now = START
    const sleepers = []
    const clock = {
      [Clock.ClockTypeId]: Clock.ClockTypeId,
      unsafeCurrentTimeMillis: () => now,
      unsafeCurrentTimeNanos: () => BigInt(Math.round(now)) * 1_000_000n,
      currentTimeMillis: Effect.sync(() => now),
      currentTimeNanos: Effect.sync(() => clock.unsafeCurrentTimeNanos()),
      sleep: (duration) =>
        Effect.async((resume) => {
          const sleeper = { at: now + Duration.toMillis(duration), wake: () => resume(Effect.void) }
          sleepers.splice(sleepers.findLastIndex(({ at }) => at <= sleeper.at) + 1, 0, sleeper)
          return Effect.sync(() => sleepers.includes(sleeper) && sleepers.splice(sleepers.indexOf(sleeper), 1))
        })
    }
    const fiber = yield* Effect.fork(Effect.withClock(Effect.scoped(make(() => now - START)), clock))
    for (let idle = 0; ;) {
      yield* settle
      if (fiber.unsafePoll() !== null) return yield* Fiber.join(fiber)
      idle = sleepers.length === 0 ? idle + 1 : 0
      if (idle > 1000 || now - START > maxMillis) return yield* Effect.dieMessage(`stuck at ${now - START} ms`)
      now = Math.max(now, sleepers[0]?.at ?? now)
      while (sleepers[0]?.at <= now) sleepers.shift().wake()
    }
  })

// A limit takes the time and the number of requests that are being served, and says whether it takes one more.

export const tokenBucket = (perSecond, burst = Math.max(1, perSecond / 5)) => {
  let [tokens, filledAt] = [burst, 0]
  return (now) => {
    tokens = Math.min(burst, tokens + ((now - filledAt) * perSecond) / 1000)
    filledAt = now
    return tokens >= 1 && tokens-- > 0
  }
}

export const fixedWindow = (limit, millis = 1000) => {
  let [window, used] = [0, 0]
  const admits = (now) => {
    if (Math.floor(now / millis) > window) [window, used] = [Math.floor(now / millis), 0]
    return used++ < limit
  }
  const resetsAt = () => START + (window + 1) * millis
  return Object.assign(admits, {
    remaining: () => Math.max(0, limit - used),
    resetsAt,
    resetMillis: (now) => resetsAt() - START - now
  })
}

export const slidingWindow = (limit, millis = 1000) => {
  const taken = []
  return (now) => now - (taken.at(-limit) ?? -Infinity) >= millis && taken.push(now) > 0
}

export const atMostAtOnce = (limit) => (_, serving) => serving < limit

export const changing = (first, atMillis, second) => (now, serving) => (now < atMillis ? first : second)(now, serving)

/** Refuses everything for a time once the limit has been passed. */
export const withBan = (limit, millis) => {
  let bannedUntil = 0
  return (now, serving) => {
    if (now < bannedUntil) return false
    if (limit(now, serving)) return true
    bannedUntil = now + millis
    return false
  }
}

/** Numbers from 0 up to 1, the same for the same seed. */
export const seededRandom = (seed) => {
  let state = 1 + ((seed * 1_103_515_245) % 2_147_483_646)
  return () => {
    state = (state * 48_271) % 2_147_483_647
    return state / 2_147_483_647
  }
}

/**
 * Queues `count` requests at once. `reply` may replace the plain 200 or 429, and `latency` may be a function.
 * Gives how long they took, how many attempts were refused, the errors of those that were lost, and when each was served.
 * The queue's events come only `withEvents`, since recording them slows every request.
 */
export const simulate = ({
  count,
  limit,
  reply = () => ({}),
  latency = 10,
  refusalLatency = 2,
  options = {},
  request = () => ({}),
  pathOf = (i) => `/${i}`,
  withEvents = false
}) =>
  inVirtualTime((now) =>
    Effect.gen(function* () {
      const served = []
      let serving = 0
      let refused = 0
      const respond = ({ url }) =>
        Effect.gen(function* () {
          yield* Effect.sleep(1)
          const path = new URL(url).pathname
          const isAdmitted = limit(now(), serving, path)
          const response = { status: isAdmitted ? 200 : 429, body: path, ...reply(isAdmitted, now(), path) }
          if (!isAdmitted) {
            refused++
            return yield* Effect.as(Effect.sleep(refusalLatency - 1), response)
          }
          serving++
          yield* Effect.sleep((typeof latency === "function" ? latency(now()) : latency) - 1)
          serving--
          served.push({ path, at: now() })
          return response
        })
      const { logging, logs, queue, sent } = yield* scripted({ "*": respond }, { cache: "none", ...options })
      const events = withEvents ? yield* recordEvents(queue) : undefined
      const all = times(count, (i) => Effect.exit(queue.execute(get(pathOf(i), request(i)))))
      const exits = yield* Effect.provide(atOnce(all), logging)
      const wrong = exits.filter((exit, i) => Exit.isSuccess(exit) && exit.value !== pathOf(i))
      if (wrong.length > 0) return yield* Effect.dieMessage(`${wrong.length} wrong bodies`)
      const lost = exits.filter(Exit.isFailure).map(({ cause }) => Cause.squash(cause))
      return { millis: now(), servedMillis: served.at(-1)?.at ?? 0, served, refused, lost, sent, events, logs }
    })
  )

/** Runs a generator on a scripted queue in virtual time. `ending` gives a request's error, or "ok". */
export const play = (script, body, options = {}) =>
  inVirtualTime((now) =>
    Effect.gen(function* () {
      const opened = yield* scripted(script, { cache: "none", ...options })
      const ending = (path, own) =>
        Effect.match(opened.queue.execute(get(path, own)), { onSuccess: () => "ok", onFailure: (error) => error })
      return yield* Effect.provide(
        Effect.gen(() => body({ ...opened, ending, now })),
        opened.logging
      )
    })
  )
