/** Long waits, routes, identities and header dialects. The search for a rate is in pacing.test.ts. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RetryPolicy } from "effect-volley"
import { A, atOnce, cached, get, times } from "../support/queue.js"
import { atMostAtOnce, fixedWindow, play, simulate, slidingWindow, START, withBan } from "../support/simulation.js"

const MINUTE = 60_000
const HOUR = 60 * MINUTE

const patient = { retry: RetryPolicy.patient }
const refusal = (seconds, more) => ({ status: 429, headers: { "retry-after": String(seconds) }, ...more })
const bodyOf = (ending) => new TextDecoder().decode(ending.response?.body)
const quotaHeaders = (limit) => ({
  headers: { "x-ratelimit-remaining": String(limit.remaining()), "x-ratelimit-reset": String(limit.resetsAt()) }
})

describe("bare refusals for a whole minute", () => {
  it.live("are waited out by a batch", () =>
    Effect.map(simulate({ count: 300, limit: fixedWindow(100, MINUTE) }), ({ logs, lost, millis, refused }) => {
      expect(lost).toEqual([])
      expect(millis).toBeLessThan(150_000)
      expect(refused).toBeLessThan(90)
      expect(logs).toEqual(times(2, () => `INFO Requests to ${A} wait until a probe gets through (quota)`))
    })
  )

  it.live("are waited out by a lone request, with probes at most five seconds apart", () => {
    const script = { "/first": {}, "*": ({ at }) => (at < START + MINUTE ? { status: 429 } : {}) }
    return play(script, function* ({ ending, now, sent }) {
      yield* ending("/first")
      expect(yield* ending("/next")).toBe("ok")
      expect(now()).toBeLessThanOrEqual(MINUTE + 5000)
      expect(sent.length).toBeLessThan(25)
    })
  })

  it.live("are not waited out under a short maxRetryAfter", () =>
    play({ "/first": {}, "*": { status: 429 } }, function* ({ ending, now }) {
      yield* ending("/first")
      const error = yield* ending("/next", { retry: RetryPolicy.make({ maxRetryAfter: 1000 }) })
      expect(error.message).toContain("the retry policy has given up")
      expect(now()).toBeLessThan(15_000)
    })
  )

  it.live("are waited out from the start only under a patient policy", () =>
    Effect.gen(function* () {
      const batch = { count: 40, limit: (now) => now > 50_000 }
      expect((yield* simulate({ ...batch, options: patient })).lost).toHaveLength(0)
      expect((yield* simulate(batch)).lost).toHaveLength(40)
    })
  )

  it.live("that are a ban do not slow the batch to a crawl", () =>
    Effect.map(simulate({ count: 300, limit: withBan(slidingWindow(10), 20_000) }), ({ lost, millis }) => {
      expect(lost).toEqual([])
      expect(millis).toBeLessThan(180_000)
    })
  )

  it.live("cost nobody else a retry when some probes meet a 502", () => {
    const unlucky = new Set()
    const reply = (isAdmitted, now, path) => {
      if (isAdmitted || now < 1000 || unlucky.has(path)) return {}
      unlucky.add(path)
      return { status: 502 }
    }
    const batch = { count: 200, limit: fixedWindow(100, MINUTE), reply }
    return Effect.map(simulate(batch), ({ lost }) => expect([lost, unlucky.size > 2]).toEqual([[], true]))
  })
})

describe("the same short Retry-After, again and again", () => {
  const reply = (isAdmitted) => (isAdmitted ? {} : refusal(10))

  it.live("is waited out by a patient batch until a long window ends", () =>
    Effect.map(simulate({ count: 150, limit: fixedWindow(60, 10 * MINUTE), reply, options: patient }), (result) => {
      expect(result.lost).toEqual([])
      expect(result.millis).toBeLessThan(25 * MINUTE)
    })
  )

  it.live("is given up on once the waits add up to maxRetryAfter", () =>
    Effect.map(simulate({ count: 80, limit: fixedWindow(60, 24 * HOUR), reply, options: patient }), (result) => {
      expect(result.lost).toHaveLength(20)
      expect(result.millis).toBeGreaterThan(HOUR)
      expect(result.millis).toBeLessThan(70 * MINUTE)
    })
  )
})

describe("a limit on one route", () => {
  const lastServed = (served, prefix) => served.findLast(({ path }) => path.startsWith(prefix)).at
  const mixed = (limit, reply) => ({
    count: 400,
    pathOf: (i) => (i % 4 === 0 ? `/search/${i}` : `/items/${i}`),
    limit: (now, _, path) => path.startsWith("/items") || limit(now),
    reply: (isAdmitted, now, path) => (path.startsWith("/items") ? {} : reply(isAdmitted, limit.resetMillis(now)))
  })

  it.live.each([
    ["Retry-After", 1000, (isAdmitted, millis) => (isAdmitted ? {} : refusal(Math.ceil(millis / 1000)))],
    ["bare refusals", 10_000, () => ({})]
  ])("that is told by %s does not slow the others", ([, mostMillis, reply]) =>
    Effect.map(simulate(mixed(fixedWindow(30, MINUTE), reply)), ({ lost, served }) => {
      expect(lost).toEqual([])
      expect(lastServed(served, "/items")).toBeLessThan(mostMillis)
      expect(lastServed(served, "/search")).toBeLessThan(4 * MINUTE)
    })
  )

  it.live("is shared with the others again once that route has been idle for a minute", () =>
    play({ "/search": [refusal(20), {}, {}], "/items": [{}, refusal(20), {}] }, function* ({ ending, now }) {
      const search = yield* Effect.fork(ending("/search"))
      yield* Effect.all([Effect.sleep(1000), ending("/items"), Fiber.join(search), Effect.sleep(2 * MINUTE)])

      // A write that could not be sent again is no scout, so it waits with any route whose limit it shares.
      const heldAt = now()
      const items = yield* Effect.fork(ending("/items"))
      yield* Effect.all([Effect.sleep(1000), ending("/search", { method: "POST" })])
      expect(now() - heldAt).toBeGreaterThanOrEqual(20_000)
      yield* Fiber.join(items)
    })
  )

  it.live("may be for one id in the path", () => {
    const busy = fixedWindow(5, 10_000)
    const batch = {
      count: 200,
      pathOf: (i) => `/channels/${i % 4}/messages/${i}`,
      limit: (now, _, path) => !path.startsWith("/channels/0") || busy(now),
      reply: (isAdmitted, now) => (isAdmitted ? {} : refusal(Math.ceil(busy.resetMillis(now) / 1000)))
    }
    return Effect.map(simulate(batch), ({ lost, served }) => {
      expect(lost).toEqual([])
      expect(lastServed(served, "/channels/1")).toBeLessThan(1000)
    })
  })

  it.live.each([
    ["its headers", (limit) => (_, __, path) => (path.startsWith("/api/users") ? quotaHeaders(limit) : {})],
    ["Retry-After", () => (isAdmitted) => (isAdmitted ? {} : refusal(3600))]
  ])("may be for paths with names in them, and told by %s", ([, replyOf]) => {
    const users = fixedWindow(100, HOUR)
    const batch = {
      count: 800,
      pathOf: (i) => (i % 4 === 0 ? `/api/files/${i}` : `/api/users/u${i}/repos`),
      limit: (now, _, path) => path.startsWith("/api/files") || users(now),
      reply: replyOf(users),
      options: patient
    }
    return Effect.map(simulate(batch), ({ lost, refused, served }) => {
      expect(lost).toEqual([])
      expect(lastServed(served, "/api/files")).toBeLessThan(1000)
      expect(refused).toBeLessThan(250)
    })
  })

  it.live("is found for a whole folder of names from bare refusals too", () => {
    const users = fixedWindow(20, MINUTE)
    const batch = {
      count: 400,
      pathOf: (i) => (i % 10 === 0 ? `/users/u${i}` : `/files/${i}`),
      limit: (now, _, path) => path.startsWith("/files") || users(now),
      options: patient
    }
    return Effect.map(simulate(batch), ({ lost, refused, served }) => {
      expect(lost).toEqual([])
      expect(lastServed(served, "/files")).toBeLessThan(20_000)
      expect(refused).toBeLessThan(100)
    })
  })

  it.live("fails no request in another folder unsent, though several names were refused", () =>
    play({ "/search": {}, "*": refusal(3600) }, function* ({ ending, paths }) {
      for (const name of ["ann", "bob", "cy", "di"]) yield* ending(`/users/${name}`)
      expect(yield* ending("/search")).toBe("ok")
      expect(paths()).not.toContain("/users/di")
    })
  )

  it.live("is told from one on all routes by a request or two", () => {
    const limit = fixedWindow(100, MINUTE)
    const reply = (isAdmitted, now) => (isAdmitted ? {} : refusal(Math.ceil(limit.resetMillis(now) / 1000)))
    const batch = { count: 300, pathOf: (i) => `/kind-${i % 50}/${i}`, limit, reply }
    return Effect.map(simulate(batch), ({ lost, refused }) => {
      expect(lost).toEqual([])
      expect(refused).toBeLessThanOrEqual(32 + 2 * 4)
    })
  })

  it.live("is not put to the test with a POST that could not be sent again", () =>
    play({ "/a": [refusal(30), {}], "*": {} }, function* ({ ending, sent }) {
      yield* Effect.fork(ending("/a"))
      yield* Effect.sleep(100)
      yield* atOnce([ending("/post", { method: "POST" }), Effect.sleep(1000)])
      expect(sent.find(({ method }) => method === "POST").at - START).toBeGreaterThanOrEqual(30_000)
    })
  )

  it.live("is not put to the test with such a POST that was already in line", () =>
    play(
      { "/a": [refusal(30, { delay: 100 }), {}], "*": {} },
      function* ({ ending, sent }) {
        yield* atOnce([ending("/a"), ending("/post", { method: "POST" })])
        expect(sent.find(({ method }) => method === "POST").at - START).toBeGreaterThanOrEqual(30_000)
      },
      { concurrency: 1 }
    )
  )

  it.live("is put to the test by another request if the first is cancelled", () =>
    play({ "/a": refusal(3600), "/b": { hold: Effect.never }, "*": {} }, function* ({ ending, now }) {
      yield* ending("/a")
      const scout = yield* Effect.fork(ending("/b"))
      const behind = yield* Effect.fork(Effect.delay(ending("/c"), 10))
      yield* Effect.delay(Fiber.interrupt(scout), 100)
      expect([yield* Fiber.join(behind), now()]).toEqual(["ok", 100])
    })
  )
})

describe("a wait that is too long for the policy", () => {
  const spent = { "/items/1": [refusal(3600, { body: "spent" }), {}], "*": {} }

  it.live("fails that route's requests unsent, and says until when", () =>
    play(spent, function* ({ ending, logs, paths }) {
      const first = yield* ending("/items/1")
      const second = yield* Effect.delay(ending("/items/2"), MINUTE)
      expect([second._tag, Buffer.from(second.response.body).toString()]).toEqual(["ClientError", "spent"])
      for (const { message } of [first, second]) {
        expect(message).toContain(new Date(START + HOUR).toISOString())
        expect(message).toMatch(/maxRetryAfter of 1m.*RetryPolicy\.patient/)
      }
      expect([first.message.includes("not sent"), second.message.includes("not sent")]).toEqual([false, true])
      expect(yield* ending("/other")).toBe("ok")
      expect((yield* ending("/items/3"))._tag).toBe("ClientError")
      expect([paths(), logs]).toEqual([["/items/1", "/other"], []])
    })
  )

  it.live.each([(i) => `/items/${i}`, (i) => `/repos/owner-${i}`])("keeps the rest of a batch back (%#)", (pathOf) => {
    const reply = (isAdmitted) => (isAdmitted ? {} : refusal(3600))
    return Effect.map(simulate({ count: 500, pathOf, limit: fixedWindow(60, HOUR), reply }), (result) => {
      expect(result.lost).toHaveLength(440)
      expect(result.refused).toBeLessThanOrEqual(34)
      expect(result.millis).toBeLessThan(1000)
      expect(result.logs).toEqual([])
    })
  })

  it.live("is put to the test again after five minutes", () =>
    play(spent, function* ({ ending }) {
      yield* ending("/items/1")
      expect(yield* Effect.delay(ending("/items/2"), 6 * MINUTE)).toBe("ok")
      expect(yield* ending("/items/3")).toBe("ok")
    })
  )

  it.live("is waited out by a patient request beside them", () =>
    play(spent, function* ({ ending, now }) {
      yield* ending("/items/1")
      expect([yield* ending("/items/2", patient), now()]).toEqual(["ok", HOUR])
    })
  )

  it.live.each([
    ["maxRetryAfter", {}],
    ["deadline", { retry: RetryPolicy.make({ maxRetryAfter: "2 hours", deadline: "10 minutes" }) }]
  ])("by its %s is met by one request, if a success has told of it", ([name, own]) => {
    const headers = { ratelimit: '"all";r=0;t=3600' }
    return play({ "/items/0": { headers }, "*": { status: 429, headers } }, function* ({ ending, logs, now, sent }) {
      yield* ending("/items/0", patient)
      const errors = yield* atOnce(times(200, (i) => ending(`/items/${i + 1}`, own)))
      for (const { message } of errors) expect(message).toContain(name)
      expect([sent.length, now(), logs]).toEqual([2, 0, []])
    })
  })

  it.live("may be one that passes the deadline", () =>
    play(
      { "*": refusal(30) },
      function* ({ ending, now, sent }) {
        const errors = [yield* ending("/items/1"), yield* ending("/items/2")]
        for (const { message } of errors) expect(message).toContain("past the retry policy's deadline")
        expect([sent.length, now()]).toEqual([1, 0])
      },
      { retry: RetryPolicy.make({ deadline: 10_000 }) }
    )
  )
})

describe("header dialects", () => {
  const date = new Date(START + HOUR).toUTCString()
  const reset = new Date(START + HOUR + 8000)

  it.live.each([
    { "retry-after-ms": "8000", "retry-after": "20" },
    { "retry-after": "8", ratelimit: '"all";r=0;t=40' },
    { "x-rate-limit-remaining": "0", "x-rate-limit-reset": String(reset.getTime() / 1000), date },
    { "x-ratelimit-remaining": "0.0", "x-ratelimit-reset": reset.toISOString(), date },
    { "x-ratelimit-remaining": "0", "x-ratelimit-reset": reset.toUTCString(), date },
    { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "99", "x-ratelimit-reset-after": "8.0" },
    { "ratelimit-remaining": "0;w=60", "ratelimit-reset": "8" },
    { "x-ratelimit-remaining-requests": "0", "x-ratelimit-reset-requests": "0m8s" },
    {
      "x-ratelimit-remaining-requests": "9",
      "x-ratelimit-remaining-tokens": "0",
      "x-ratelimit-reset-tokens": "7s1000ms"
    },
    { "anthropic-ratelimit-tokens-remaining": "0", "anthropic-ratelimit-tokens-reset": reset.toISOString(), date },
    { "x-hubspot-ratelimit-remaining": "0", "x-hubspot-ratelimit-interval-milliseconds": "8000" }
  ])("name a wait of eight seconds: %j", (headers) =>
    play({ "*": [{ status: 429, headers }, {}] }, function* ({ ending, now }) {
      expect([yield* ending("/x"), now()]).toEqual(["ok", 8000])
    })
  )

  it.live("let one request go as soon as one unit of a bucket is back", () => {
    const headers = {
      "x-ratelimit-limit-requests": "60",
      "x-ratelimit-remaining-requests": "0",
      "x-ratelimit-reset-requests": "1m0s"
    }
    return play({ "*": { headers } }, function* ({ ending, logs, now }) {
      yield* ending("/1")
      yield* ending("/2")
      expect([now(), logs]).toEqual([1000, []])
    })
  })

  it.live.each([
    [{}, 40_000],
    [{ age: "600" }, 0]
  ])("hold the next request, unless the quota is on a cached copy (%#)", ([age, millis]) =>
    play({ "*": { headers: { ratelimit: '"all";r=0;t=40', ...age } } }, function* ({ ending, logs, now }) {
      yield* ending("/1")
      expect(logs).toEqual([])
      yield* ending("/2")
      expect(now()).toBe(millis)
    })
  )
})

describe("an identity", () => {
  it.live.each([
    ["api_key", 100],
    ["pageToken", 5000]
  ])("may be a key in the query, but no cursor: %s", ([name, millis]) =>
    play({ "*": [refusal(5), {}] }, function* ({ ending, now }) {
      yield* Effect.fork(ending(`/search?${name}=one`))
      yield* Effect.delay(ending(`/search?${name}=two`), 100)
      expect(Math.floor(now() / 100) * 100).toBe(millis)
    })
  )

  it.live("is no header that is new on every request", () => {
    const request = (i) => ({ headers: { authorization: "same", "x-request-key": `key ${i}` } })
    const reply = (isAdmitted) => (isAdmitted ? {} : refusal(1))
    return Effect.map(simulate({ count: 200, limit: fixedWindow(5), reply, request }), ({ lost, refused }) => {
      expect(lost).toEqual([])
      expect(refused).toBeLessThan(100)
    })
  })

  it.live("is never shown another's refusal, or held for it, among many that come once", () => {
    const respond = ({ headers }) => (headers.authorization === "20" ? refusal(3600, { body: "secret" }) : {})
    return play({ "*": respond }, function* ({ ending, now }) {
      const endings = yield* Effect.all(times(30, (i) => ending("/me", { headers: { authorization: String(i) } })))
      expect([endings.filter((it) => it === "ok").length, now()]).toEqual([29, 0])
      expect(endings.flatMap((it, i) => (bodyOf(it) === "secret" ? i : []))).toEqual([20])
    })
  })

  it.live("that fails unsent by the refusals of others gets only their status", () => {
    const respond = ({ headers }) => {
      const user = headers.authorization
      if (Number(user) < 20) return {}
      return { status: 429, headers: { "retry-after": "3600", "x-user": user }, body: `secret of ${user}` }
    }
    return play({ "*": respond }, function* ({ ending, sent }) {
      const endings = yield* Effect.all(times(40, (i) => ending("/me", { headers: { authorization: String(i) } })))
      const unsent = endings.filter((_, i) => !sent.some(({ headers }) => headers.authorization === String(i)))
      expect(unsent.length).toBeGreaterThan(10)
      for (const error of unsent) {
        expect([error.response.status, error.response.headers["x-user"], bodyOf(error)]).toEqual([429, undefined, ""])
      }
    })
  })
})

describe("an origin that is slow", () => {
  it.live("and takes two at once is waited for while it works on them", () =>
    Effect.map(simulate({ count: 8, limit: atMostAtOnce(2), latency: 3 * MINUTE, options: patient }), (result) => {
      expect(result.lost).toEqual([])
      expect(result.millis).toBeLessThan(13 * MINUTE)
    })
  )

  it.live("to refuse everything is still given up on", () =>
    Effect.map(simulate({ count: 40, limit: () => false, refusalLatency: 12_000, options: patient }), (result) => {
      expect(result.lost).toHaveLength(40)
      expect(result.millis).toBeLessThan(5 * MINUTE)
    })
  )

  it.live("under load gets fewer requests at once", () => {
    let freeAt = 0
    const latency = (now) => {
      freeAt = Math.max(freeAt, now) + 500
      return freeAt - now
    }
    return Effect.map(simulate({ count: 200, limit: () => true, latency }), ({ lost, millis, sent }) => {
      expect(lost).toEqual([])
      expect(sent.length).toBeLessThan(240)
      expect(millis).toBeLessThan(1.2 * 200 * 500)
    })
  })

  it.live.each(["before", "beside"])("is not taken to be overloaded for a quick request %s the others", (when) =>
    // The first report, which had no company, is not the first to be answered.
    play({ "/ping": {}, "/reports/0": { delay: 8001 }, "*": { delay: 8000 } }, function* ({ ending, now }) {
      const ping = when === "before" ? yield* Effect.as(ending("/ping"), Effect.void) : ending("/ping")
      yield* atOnce([ping, ...times(319, (i) => ending(`/reports/${i}`))])
      expect(now()).toBeLessThan(90_000)
    })
  )

  it.live("whatever the load gets as many as ever", () =>
    Effect.map(simulate({ count: 320, limit: () => true, latency: 8000 }), ({ millis }) => expect(millis).toBe(80_000))
  )
})

describe("a nested request", () => {
  /** `intercept` asks for /token before it lets the numbered attempts through. */
  const withNested = (script, isNesting, body) => {
    let queue
    let attempts = 0
    const intercept = (request, next) => {
      if (String(request.url).endsWith("/token") || !isNesting(++attempts)) return next(request)
      return Effect.andThen(Effect.orDie(queue.execute(get("/token"))), next(request))
    }
    return play(
      { "/token": {}, ...script },
      (opened) => {
        queue = opened.queue
        return body(opened)
      },
      { intercept, ...patient }
    )
  }

  it.live("does not wait for the probe that waits for it", () =>
    withNested(
      { "*": [...times(5, () => ({ status: 429 })), {}] },
      (n) => n > 4,
      function* ({ ending, now }) {
        expect(yield* ending("/x")).toBe("ok")
        expect(now()).toBeLessThan(5000)
      }
    )
  )

  it.live("does not wait for the scout that waits for it", () =>
    withNested(
      { "/a": refusal(3600), "*": {} },
      (n) => n > 1,
      function* ({ ending, now }) {
        yield* Effect.fork(ending("/a"))
        expect([yield* Effect.delay(ending("/b"), 100), now()]).toEqual(["ok", 100])
      }
    )
  )

  it.live("does not wait for a quota that its own exchange has not yet used", () => {
    const headers = { "x-ratelimit-remaining": "1", "x-ratelimit-reset": "3000" }
    return withNested(
      { "*": { headers } },
      (n) => n > 1,
      function* ({ ending, now }) {
        expect([yield* ending("/1"), yield* ending("/2"), now()]).toEqual(["ok", "ok", 0])
      }
    )
  })
})

it.live("a refresh that waits out a refusal does not delay closing", () => {
  const script = { "*": [cached("old", "max-age=1, stale-while-revalidate=60"), refusal(30)] }
  return play(
    script,
    function* ({ close, ending, now, sent }) {
      yield* ending("/x")
      yield* Effect.delay(ending("/x"), 2000)
      yield* Effect.delay(close, 100)
      expect([sent.length, now()]).toEqual([2, 2100])
    },
    { cache: "memory" }
  )
})
