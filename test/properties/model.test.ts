/** Random programs against the whole queue, with an origin that knows what a right answer is. */
import { beforeAll, expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, FastCheck as fc, Fiber, Layer, Schedule, Stream, TestClock, TestContext } from "effect"
import { Cache, Delivery, HttpStack, RetryPolicy } from "effect-volley"
import { vi } from "vitest"
import { openCache } from "../support/cache.js"
import { A, B, get, openQueue, settle } from "../support/queue.js"

const URLS = [`${A}/0`, `${A}/1`, `${B}/0`]
const CONCURRENCY = 3
const PER_ORIGIN = 2
const FAILURES = ["CancelledError", "NetworkError", "ServerError", "TimeoutError", "CacheMissError", "AuthFailureError"]

/** By user, the header that names them. The Authenticator's token goes beside it. */
const USERS = { ann: "cookie", bob: "cookie", cy: "private-token", dee: "private-token", eve: "apikey" }
const userIn = (headers) => headers.cookie ?? headers["private-token"] ?? headers.apikey

const of = fc.constantFrom
const action = (type, fields = {}, weight = 1) => ({ weight, arbitrary: fc.record({ type: of(type), ...fields }) })
const url = of(...URLS)
const pick = fc.nat(20)

const actions = fc.oneof(
  action(
    "read",
    {
      url,
      user: of("ann", "ann", "cy", ...Object.keys(USERS)),
      via: of("execute", "add", "stream"),
      priority: of("immediate", "high", "normal", "low"),
      cache: of("default", "default", "default", "reload", "no-cache", "no-store", "force-cache", "only-if-cached"),
      tag: of(1, 2)
    },
    10
  ),
  action("answer", { pick, fault: of("", "", "", "", "", "reset", "503", "cookie", "hang") }, 10),
  action("store", { pick, fault: of("", "", "", "", "fail", "hang") }, 6),
  action("token", { fault: of("", "", "", "fail", "hang") }, 4),
  action("expire"),
  action("write", { url }, 2),
  action("invalidate", { url }),
  action("cancel", { tag: of(1, 2) }),
  action("interrupt", { pick }, 2),
  action("clock", { millis: of(100, 1100) }),
  action("pause"),
  action("resume", {}, 2)
)

const programs = fc.record({
  control: of(
    "max-age=600",
    "max-age=1, stale-while-revalidate=600",
    "no-cache",
    "no-store",
    "max-age=1, stale-if-error=600"
  ),
  store: of("memory", "faulty", "tiered"),
  serial: fc.boolean(),
  hasTokens: fc.boolean(),
  ending: of("drain", "close"),
  steps: fc.array(fc.tuple(actions, of(true, true, false)), { minLength: 20, maxLength: 80 })
})

/** Operations that wait until the program lets them go on, or tells them to hang for good. */
class Gate {
  waiting = new Set()
  isOpen = false
  wait = (fallback) =>
    Effect.async((resume) => {
      if (this.isOpen) return resume(Effect.succeed(fallback))
      const go = (how = fallback) => this.waiting.delete(go) && (how === "hang" || resume(Effect.succeed(how)))
      this.waiting.add(go)
      return Effect.sync(() => this.waiting.delete(go))
    })
  release = (index, how) => [...this.waiting][index % this.waiting.size]?.(how)
  open = () => {
    this.isOpen = true
    for (const go of this.waiting) go()
  }
}

/** Each body says which URL, user and version it is of. The version is the one when the request arrived. */
class Origin {
  gate = new Gate()
  versions = Object.fromEntries(URLS.map((it) => [it, 0]))
  active = []
  /** Tokens are numbers, and those below this have expired. */
  firstGoodToken = 0
  cookies = 0
  problems = []

  constructor(control) {
    this.control = control
  }

  send = ({ headers, method, url }) =>
    Effect.acquireUseRelease(
      Effect.sync(() => {
        this.active.push(url.origin)
        const here = this.active.filter((it) => it === url.origin)
        if (this.active.length > CONCURRENCY || here.length > PER_ORIGIN) this.problems.push(`too many: ${this.active}`)
        if (Number(headers["x-token"]) < this.firstGoodToken) return undefined
        if (method === "POST") this.versions[url.href]++
        return `${url.href} ${userIn(headers)} ${this.versions[url.href]}`
      }),
      (body) =>
        Effect.flatMap(this.gate.wait(""), (fault) => {
          if (fault === "reset") return new HttpStack.TransportError({ kind: "Broken", message: "reset" })
          if (body === undefined) return Effect.succeed({ status: 401, headers: {}, body: Buffer.of() })
          const status = fault === "503" ? 503 : headers["if-none-match"] === body ? 304 : 200
          const fields = status === 503 ? {} : { "cache-control": this.control, etag: body }
          if (fault === "cookie") fields["set-cookie"] = `${userIn(headers)}=${this.cookies++}`
          return Effect.succeed({ status, headers: fields, body: Buffer.from(body) })
        }),
      () => Effect.sync(() => this.active.splice(this.active.indexOf(url.origin), 1))
    )
}

/** A store whose operations take effect in any order, fail or hang. */
const storeOf = (kind, gate) =>
  Effect.map(openCache(Cache.layerMemory()), (memory) => {
    const slow =
      (operation) =>
      (...args) =>
        Effect.flatMap(gate.wait(""), (fault) =>
          fault ? new Cache.CacheError({ message: "fault" }) : Effect.zipLeft(operation(...args), Effect.yieldNow())
        )
    const faulty = Layer.succeed(Cache.Cache, {
      get: slow(memory.get),
      set: slow(memory.set),
      remove: slow(memory.remove),
      keys: memory.keys
    })
    return { memory: "memory", faulty, tiered: Cache.layerTiered(faulty, { maxLag: 500 }) }[kind]
  })

const run = (program) =>
  Effect.gen(function* () {
    const origin = new Origin(program.control)
    const [storeGate, tokenGate] = [new Gate(), new Gate()]
    let tokens = 0
    const getToken = Effect.flatMap(tokenGate.wait(""), (fault) =>
      fault ? Effect.fail(fault) : Effect.succeed(String(tokens++))
    )
    const { close, queue } = yield* openQueue({
      concurrency: CONCURRENCY,
      perOrigin: { concurrency: PER_ORIGIN },
      retry: RetryPolicy.make({ timeout: 1000, schedule: Schedule.spaced(100), maxRetries: 1 }),
      cache: yield* storeOf(program.store, storeGate),
      stack: Layer.succeed(HttpStack.HttpStack, { send: origin.send }),
      authenticator: program.hasTokens ? { origins: [A], header: "x-token", getToken } : undefined,
      delivery: program.serial ? Delivery.layerSerial : undefined
    })
    // By URL, the oldest version that a read begun now may see.
    const floors = { ...origin.versions }
    const callers = []

    const read = ({ url, user, via, ...options }) => {
      const caller = { url, user, floor: floors[url], values: [], endings: [] }
      const request = get(url, { ...options, headers: { [USERS[user]]: user } })
      const onError = (error) => void caller.endings.push(error._tag)
      const onResponse = (response) => void caller.values.push(response)
      callers.push(caller)
      if (via === "add") return queue.add(request, { onResponse, onError })
      const effect =
        via === "stream"
          ? Stream.runDrain(Stream.map(queue.stream(request), onResponse))
          : Effect.map(queue.response(request), onResponse)
      return Effect.map(
        Effect.fork(Effect.catchAll(effect, (it) => Effect.succeed(onError(it)))),
        (it) => (caller.fiber = it)
      )
    }
    const raising = (url, effect) =>
      Effect.fork(Effect.map(effect, (version) => (floors[url] = Math.max(floors[url], Number(version)))))

    const perform = {
      read,
      answer: ({ fault, pick }) => Effect.sync(() => origin.gate.release(pick, fault)),
      store: ({ fault, pick }) => Effect.sync(() => storeGate.release(pick, fault)),
      token: ({ fault }) => Effect.sync(() => tokenGate.release(0, fault)),
      expire: () => Effect.sync(() => (origin.firstGoodToken = tokens)),
      write: ({ url }) =>
        raising(
          url,
          Effect.map(queue.execute(get(url, { method: "POST" })), (it) => it.split(" ")[2])
        ),
      invalidate: ({ url }) => raising(url, Effect.as(queue.invalidate(url), ++origin.versions[url])),
      cancel: ({ tag }) => queue.cancel(tag),
      interrupt: ({ pick }) => Fiber.interruptFork(callers[pick % callers.length]?.fiber ?? Fiber.void),
      clock: ({ millis }) => TestClock.adjust(millis),
      pause: () => queue.pause,
      resume: () => queue.resume
    }
    for (const [{ type, ...fields }, waits] of program.steps) {
      yield* perform[type](fields)
      if (waits) yield* settle
    }

    for (const gate of [storeGate, tokenGate, origin.gate]) gate.open()
    // The waits for a store are in real time, which the test has faked.
    const pass = Effect.all([TestClock.adjust("5 seconds"), Effect.sync(() => vi.advanceTimersByTime(5000)), settle])
    const finish = (effect) =>
      Effect.flatMap(Effect.fork(effect), (fiber) =>
        Effect.repeat(pass, { until: () => fiber.unsafePoll() !== null, times: 100 }).pipe(
          Effect.map(() => expect(fiber.unsafePoll()?._tag, "how the last wait ended").toBe("Success"))
        )
      )
    if (program.ending === "close") yield* finish(close)
    else {
      yield* finish(Effect.all([queue.resume, settle, queue.awaitIdle]))
      // Whatever the cache was left with must be right too, and every dispatcher must still be there.
      for (const url of URLS) yield* read({ url, user: "ann", via: "add", cache: "force-cache" })
      yield* finish(queue.awaitIdle)
      expect(callers.slice(-3).flatMap(({ endings }) => endings)).toEqual([])
    }

    for (const { endings, fiber, floor, url, user, values } of callers) {
      const exit = fiber === undefined ? Exit.void : yield* Fiber.await(fiber)
      if (Exit.isFailure(exit)) expect(Cause.isInterruptedOnly(exit.cause), Cause.pretty(exit.cause)).toBe(true)
      else expect(values.length + endings.length).toBeGreaterThan(0)
      expect(endings.length + values.filter((it) => !it.intermediate).length).toBeLessThanOrEqual(1)
      expect(FAILURES).toEqual(expect.arrayContaining(endings))
      for (const [ofUrl, ofUser, version] of values.map(({ value }) => value.split(" "))) {
        expect([ofUrl, ofUser]).toEqual([url, user])
        expect(Number(version)).toBeGreaterThanOrEqual(floor)
      }
    }
    const cookies = callers.flatMap(({ user, values }) => values.flatMap((it) => it.setCookies.map((c) => [user, c])))
    expect(cookies.filter(([user, cookie]) => !cookie.startsWith(user))).toEqual([])
    expect(new Set(cookies.map(String)).size, "callers with a cookie of their own").toBe(cookies.length)
    expect([origin.problems, origin.active, yield* queue.cancelWhere(() => true)]).toEqual([[], [], 0])
  })

beforeAll(() => {
  const real = setTimeout
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
  const fake = setTimeout
  // The TestClock lets fibers settle by a real timeout of 0.
  globalThis.setTimeout = (action, millis) => (millis === 0 ? real : fake)(action, millis)
  return () => vi.useRealTimers()
})

it("every caller ends once with a right answer, the limits hold, and nothing is left", { timeout: 600_000 }, () =>
  fc.assert(
    fc.asyncProperty(programs, (program) =>
      run(program).pipe(Effect.scoped, Effect.provide(TestContext.TestContext), Effect.runPromise)
    ),
    { seed: Number(process.env.MODEL_SEED ?? 1), numRuns: Number(process.env.MODEL_RUNS ?? 150) }
  )
)
