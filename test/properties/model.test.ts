/** Random programs against the whole queue, with an origin that knows what a right answer is. */
import { beforeAll, expect, it } from "@effect/vitest"
import {
  Cause,
  Clock,
  Duration,
  Effect,
  Exit,
  FastCheck as fc,
  Fiber,
  FiberRef,
  Layer,
  Logger,
  LogLevel,
  Schedule,
  Stream,
  TestClock,
  TestContext
} from "effect"
import { Cache, Delivery, HttpStack, Parser, Request, RetryPolicy } from "effect-volley"
import { AsyncLocalStorage } from "node:async_hooks"
import { vi } from "vitest"
import { openCache } from "../support/cache.js"
import { makeWallClock } from "../support/clock.js"
import { A, B, get, openQueue, settle } from "../support/queue.js"

const URLS = [`${A}/0`, `${A}/users/ann`, `${A}/users/bob`, `${B}/0`]
const CONCURRENCY = 3
const PER_ORIGIN = 2
const FAILURES = [
  "CancelledError",
  "ClientError",
  "NetworkError",
  "ServerError",
  "TimeoutError",
  "CacheMissError",
  "AuthFailureError",
  "Refused"
]

/** What a gateway answers when it has given up on an origin that goes on working. */
const GATEWAY_FAULTS = {
  408: { status: 408, headers: {} },
  500: { status: 500, headers: {} },
  502: { status: 502, headers: {} },
  503: { status: 503, headers: {} },
  524: { status: 524, headers: {} },
  "503 with a wait": { status: 503, headers: { "retry-after": "1" } },
  "408 with a wait": { status: 408, headers: { "retry-after": "1" } }
}

/** By user, the header that names them. The Authenticator's token goes beside it. */
const USERS = { ann: "cookie", bob: "cookie", cy: "private-token", dee: "private-token", eve: "apikey" }
const userIn = (headers) => headers.cookie ?? headers["private-token"] ?? headers.apikey

/** Each caller has a number of its own in both of these. */
const callerRef = FiberRef.unsafeMake(-1)
const callerStorage = new AsyncLocalStorage()

const of = fc.constantFrom
const action = (type, fields = {}, weight = 1) => ({ weight, arbitrary: fc.record({ type: of(type), ...fields }) })
const url = of(...URLS)
const pick = fc.nat(20)

const via = of("execute", "add", "stream")
/** How many bodies its parser refuses. */
const refusals = of(0, 0, 0, 0, 1, 2)
/** Where `intercept` sends a request of its own first. */
const nested = of(undefined, undefined, undefined, ...URLS)

const actions = fc.oneof(
  action(
    "read",
    {
      url,
      user: of("ann", "ann", "cy", undefined, undefined, ...Object.keys(USERS)),
      via,
      refusals,
      nested,
      priority: of("immediate", "high", "normal", "low"),
      cache: of("default", "default", "default", "reload", "no-cache", "no-store", "force-cache", "only-if-cached"),
      tag: of(1, 2)
    },
    10
  ),
  action("answer", { pick, fault: of("", "", "", "", "", "reset", "cookie", "hang") }, 8),
  action("answer", { pick, fault: of(...Object.keys(GATEWAY_FAULTS)) }, 4),
  action("store", { pick, fault: of("", "", "", "", "fail", "hang") }, 6),
  action("token", { fault: of("", "", "", "fail", "hang") }, 4),
  action("expire"),
  action("write", { url }, 2),
  action("redirectedWrite", { url, via, refusals, nested }, 3),
  action("jump", { millis: of(-3_600_000, -1500, 1500, 3_600_000) }),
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
    "max-age=0, stale-while-revalidate=600",
    "no-cache",
    "no-store",
    "max-age=1, stale-if-error=600"
  ),
  store: of("memory", "faulty", "tiered"),
  // From an empty cache, few programs would get as far as a stored page.
  isWarm: of(true, true, false),
  serial: fc.boolean(),
  patience: of({}, { resendRefused: true }, { resendRefused: true, maxRetryAfter: "2 minutes" }),
  hasTokens: fc.boolean(),
  hasIntercept: fc.boolean(),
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
  close = () => {
    this.isOpen = false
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
  writes = new Set()
  problems = []

  constructor(control) {
    this.control = control
  }

  carryOut(url, id) {
    if (this.writes.has(id)) this.problems.push(`write ${id} was carried out twice`)
    this.writes.add(id)
    if (url.href in this.versions) this.versions[url.href]++
  }

  send = ({ headers, method, url }) =>
    Effect.acquireUseRelease(
      Effect.sync(() => {
        this.active.push(url.origin)
        const here = this.active.filter((it) => it === url.origin)
        if (this.active.length > CONCURRENCY || here.length > PER_ORIGIN) this.problems.push(`too many: ${this.active}`)
        if (Number(headers["x-token"]) < this.firstGoodToken) return undefined
        if (method === "POST") this.carryOut(url, headers["x-write"])
        return `${url.href} ${userIn(headers)} ${this.versions[url.href]}`
      }),
      (body) =>
        Effect.flatMap(this.gate.wait(""), (fault) => {
          if (fault === "reset") return new HttpStack.TransportError({ kind: "Broken", message: "reset" })
          if (fault in GATEWAY_FAULTS) return Effect.succeed({ ...GATEWAY_FAULTS[fault], body: Buffer.of() })
          if (body === undefined) return Effect.succeed({ status: 401, headers: {}, body: Buffer.of() })
          if (method === "POST" && headers["x-see"] !== undefined) {
            return Effect.succeed({ status: 303, headers: { location: headers["x-see"] }, body: Buffer.of() })
          }
          const status = headers["if-none-match"] === body ? 304 : 200
          const fields = { "cache-control": this.control, etag: body }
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

const refusing = (times) => {
  let refused = 0
  return Parser.mapEffect(Parser.text, (text) =>
    refused++ < times ? Effect.fail({ _tag: "Refused" }) : Effect.succeed(text)
  )
}

/** Notes a problem unless it runs in the context of the caller with this number. */
const checkContext = (problems, where, number) =>
  Effect.map(FiberRef.get(callerRef), (seen) => {
    const stored = callerStorage.getStore()
    if (seen !== number || stored !== number) problems.push(`${where} of caller ${number} saw ${seen} and ${stored}`)
  })

/** Whether a read is the caller's own, or the one that `intercept` nests in it. */
const hasAskedFor = (caller, { headers, url }) => {
  const isOwn = url.href === caller?.url && userIn(headers) === caller.user
  const isNested = url.href === caller?.nested && userIn(headers) === "eve"
  return isOwn || isNested
}

const quietly = Logger.withMinimumLogLevel(LogLevel.Error)

/** Starts an effect as a program's entry point would, in the context of the caller with this number. */
const forkAsCaller = (number, effect) =>
  Effect.sync(() => callerStorage.run(number, () => Effect.runFork(quietly(Effect.locally(effect, callerRef, number)))))

const run = (program) =>
  Effect.gen(function* () {
    const origin = new Origin(program.control)
    const [storeGate, tokenGate] = [new Gate(), new Gate()]
    let tokens = 0
    const getToken = Effect.flatMap(tokenGate.wait(""), (fault) =>
      fault ? Effect.fail(fault) : Effect.succeed(String(tokens++))
    )
    const intercept = (request, next) =>
      Effect.gen(function* () {
        // Whichever of a flight's callers it runs for, that must be one who asked for this.
        const number = yield* FiberRef.get(callerRef)
        const { "x-nested": nestedUrl, "x-write": write } = request.headers
        const isOwn = write === undefined ? hasAskedFor(callers[number], request) : write === String(number)
        if (!isOwn) origin.problems.push(`intercept ran for caller ${number}, who did not ask for ${request.url}`)
        const check = checkContext(origin.problems, "intercept", number)
        yield* check
        if (nestedUrl !== undefined) yield* Effect.exit(queue.execute(get(nestedUrl, { headers: { apikey: "eve" } })))
        yield* check
        return yield* Effect.zipLeft(next(request), check)
      })
    const wallClock = yield* makeWallClock
    const { close, queue } = yield* wallClock.provideTo(
      openQueue({
        intercept: program.hasIntercept ? intercept : undefined,
        concurrency: CONCURRENCY,
        perOrigin: { concurrency: PER_ORIGIN },
        retry: RetryPolicy.make({ timeout: 1000, schedule: Schedule.spaced(100), maxRetries: 1, ...program.patience }),
        cache: yield* storeOf(program.store, storeGate),
        stack: Layer.succeed(HttpStack.HttpStack, { send: origin.send }),
        authenticator: program.hasTokens ? { origins: [A], header: "x-token", getToken } : undefined,
        delivery: program.serial ? Delivery.layerSerial : undefined
      })
    )
    // By URL, the oldest version that a read begun now may see.
    const floors = { ...origin.versions }
    const callers = []

    const call = ({ from, headers, nested, refusals = 0, url, user, via, ...options }, onValue = () => {}) => {
      const caller = { url, user, nested, floor: floors[url], values: [], endings: [], networkTimes: [] }
      const number = callers.push(caller) - 1
      const own = { ...(user && { [USERS[user]]: user }), ...(nested && { "x-nested": nested }), ...headers?.(number) }
      const request = Request.make(from ?? url, refusing(refusals), { ...options, headers: own })
      const check = checkContext(origin.problems, "a listener", number)
      const onError = (error) => {
        caller.endings.push(error._tag)
        caller.networkTimes.push(error.networkTime ?? Duration.zero)
        return check
      }
      const onResponse = (response) => {
        caller.values.push(response)
        caller.networkTimes.push(response.networkTime)
        onValue(response.value)
        return check
      }
      const effects = {
        add: () => queue.add(request, { onResponse, onError }),
        stream: () => Effect.catchAll(Stream.runForEach(queue.stream(request), onResponse), onError),
        execute: () => Effect.matchEffect(queue.response(request), { onFailure: onError, onSuccess: onResponse })
      }
      return Effect.map(forkAsCaller(number, effects[via]()), (fiber) => {
        if (via !== "add") caller.fiber = fiber
      })
    }
    const write = (number) => ({ "x-write": String(number) })
    const raise = (url, version) => (floors[url] = Math.max(floors[url], Number(version)))

    const perform = {
      read: call,
      answer: ({ fault, pick }) => Effect.sync(() => origin.gate.release(pick, fault)),
      store: ({ fault, pick }) => Effect.sync(() => storeGate.release(pick, fault)),
      token: ({ fault }) => Effect.sync(() => tokenGate.release(0, fault)),
      expire: () => Effect.sync(() => (origin.firstGoodToken = tokens)),
      write: ({ url }) =>
        call({ url, user: "ann", via: "execute", method: "POST", headers: write }, (body) =>
          raise(url, body.split(" ")[2])
        ),
      // It goes to the other origin's form, so it outdates nothing, and the page that it is sent on to may be stored.
      redirectedWrite: ({ url, ...options }) =>
        call({
          ...options,
          url,
          from: `${url.startsWith(A) ? B : A}/form`,
          method: "POST",
          headers: (number) => ({ ...write(number), "x-see": url })
        }),
      invalidate: ({ url }) => {
        const version = ++origin.versions[url]
        return Effect.fork(Effect.map(queue.invalidate(url), () => raise(url, version)))
      },
      jump: ({ millis }) => wallClock.jump(millis),
      cancel: ({ tag }) => queue.cancel(tag),
      interrupt: ({ pick }) => Fiber.interruptFork(callers[pick % callers.length]?.fiber ?? Fiber.void),
      clock: ({ millis }) => TestClock.adjust(millis),
      pause: () => queue.pause,
      resume: () => queue.resume
    }
    const gates = [storeGate, tokenGate, origin.gate]
    if (program.isWarm) {
      for (const gate of gates) gate.open()
      for (const url of URLS) {
        for (const user of [undefined, "ann"]) yield* call({ url, user, via: "execute" })
      }
      yield* Effect.all([settle, queue.awaitIdle])
      for (const gate of gates) gate.close()
    }

    for (const [{ type, ...fields }, waits] of program.steps) {
      yield* perform[type](fields)
      if (waits) yield* settle
    }

    yield* settle
    for (const gate of gates) gate.open()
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
      for (const url of URLS) yield* call({ url, user: "ann", via: "add", cache: "force-cache" })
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
        expect([ofUrl, ofUser]).toEqual([url, String(user)])
        expect(Number(version)).toBeGreaterThanOrEqual(floor)
      }
    }
    // The TestClock began at 0, and knows nothing of the wall clock's jumps.
    const elapsedMillis = yield* Clock.currentTimeMillis
    const networkMillis = callers.flatMap(({ networkTimes }) => networkTimes.map(Duration.toMillis))
    expect(Math.max(0, ...networkMillis), "the longest network time").toBeLessThanOrEqual(elapsedMillis)

    const cookies = callers.flatMap(({ user, values }) => values.flatMap((it) => it.setCookies.map((c) => [user, c])))
    expect(cookies.filter(([user, cookie]) => !cookie.startsWith(String(user)))).toEqual([])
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

it(
  "every caller ends once with a right answer in its own context, no write goes twice, and the limits hold",
  { timeout: 600_000 },
  () =>
    fc.assert(
      fc.asyncProperty(programs, (program) =>
        run(program).pipe(Effect.scoped, Effect.provide(TestContext.TestContext), Effect.runPromise)
      ),
      { seed: Number(process.env.MODEL_SEED ?? 1), numRuns: Number(process.env.MODEL_RUNS ?? 150) }
    )
)
