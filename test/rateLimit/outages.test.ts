/** How long a patient job waits, and what it says meanwhile. Random outages are in properties/outages.test.ts. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RetryPolicy } from "effect-volley"
import { batchOn, range } from "../support/batch.js"
import { A, B, get } from "../support/queue.js"
import { play, START } from "../support/simulation.js"
import { HOUR, MINUTE, runThrough, SECOND } from "../support/trouble.js"

const outage = (kind, millis, after = 10) => ({ kind, millis, after })
const patient = { retry: RetryPolicy.patient }
const between = (least, most) => expect.toSatisfy((value) => value >= least && value <= most, `${least} to ${most}`)

describe("an outage", () => {
  it.live("is probed about a tenth of the time so far apart", () =>
    Effect.map(runThrough({ count: 150, trouble: outage("502", 20 * MINUTE) }), ({ errors, millis, sent }) => {
      expect([errors.size, millis]).toEqual([0, between(20 * MINUTE, 22.1 * MINUTE)])
      expect(sent.length).toBeLessThan(150 + 120)
    })
  )

  it.live("that outlasts the policy fails the rest at once, unsent", () =>
    Effect.map(runThrough({ count: 600, trouble: outage("502", Infinity) }), ({ ending, errors, millis, sent }) => {
      expect([ending.failed, millis]).toEqual([590, between(65 * MINUTE, 72 * MINUTE)])
      expect(sent.length).toBeLessThan(150)
      expect([...errors.values()].at(-1).message).toMatch(/the origin has taken nothing for 1h/)
    })
  )

  it.live("is waited out for 75 seconds at an origin that has never accepted anything", () =>
    Effect.map(runThrough({ count: 100, trouble: outage("no connection", Infinity, 0) }), ({ ending, millis }) =>
      expect([ending.failed, millis]).toEqual([100, between(75 * SECOND, 90 * SECOND)])
    )
  )

  it.live("is probed with reads while any are waiting", () => {
    const isWrite = (id) => id % 2 === 0
    return Effect.map(
      runThrough({ count: 300, isWrite, trouble: outage("502", 4 * MINUTE) }),
      ({ sent, troubleAt }) => {
        const probes = sent.filter(({ at }) => at - START > troubleAt + SECOND && at - START < troubleAt + 4 * MINUTE)
        expect(new Set(probes.map(({ method }) => method))).toEqual(new Set(["GET"]))
      }
    )
  })

  it.live("costs a few writes where nothing else can be a probe", () =>
    Effect.map(runThrough({ count: 300, isWrite: () => true, trouble: outage("502", MINUTE) }), ({ ending }) =>
      expect(ending.failed).toBeLessThanOrEqual(32 + 8)
    )
  )

  it.live.each([
    ["one after another", (id) => Math.floor(id / 100), "no connection"],
    ["in turn", (id) => id % 30, "502"]
  ])("is waited out for identities that come %s", ([, identityOf, kind]) =>
    Effect.map(runThrough({ count: 300, identityOf, trouble: outage(kind, 10 * MINUTE, 60) }), ({ ending }) =>
      expect(ending.failed).toBe(0)
    )
  )

  it.live("that names a wait uses no write as a scout", () => {
    const scenario = { count: 200, isWrite: () => true, trouble: outage("503 with a wait", 4 * MINUTE, 1) }
    const runs = [false, true].map((hasNames) => runThrough({ ...scenario, hasNames }))
    return Effect.map(Effect.all(runs), ([withIds, withNames]) => expect(withNames.ending).toEqual(withIds.ending))
  })

  it.live("is not ended by a slow answer to a write from before it was known", () => {
    const bad = { ids: range(30).map((index) => (37 * index) % 200), kind: "500" }
    const scenario = { count: 200, latency: 2000, isWrite: () => true, identityOf: (id) => id % 3, bad }
    return Effect.map(runThrough({ ...scenario, trouble: outage("502", MINUTE, 28) }), ({ troubled }) =>
      expect(troubled.size).toBeLessThanOrEqual(32 + 16)
    )
  })

  it.live("costs many identities no more writes than one", () => {
    const scenario = { count: 300, isWrite: () => true, identityOf: (id) => id % 8, trouble: outage("502", MINUTE, 40) }
    return Effect.map(runThrough(scenario), ({ ending }) => expect(ending.failed).toBeLessThanOrEqual(32 + 16))
  })

  it.live.each([
    ["500", 11],
    ["502", 11],
    ["502", 7]
  ])("with a %s that pauses for one second in %i costs no read", ([kind, seconds]) => {
    const trouble = { ...outage(kind, 4 * MINUTE, 40), downMillis: seconds * SECOND }
    return Effect.map(runThrough({ count: 600, latency: 900, trouble }), ({ ending }) => expect(ending.failed).toBe(0))
  })

  it.live("of one route is waited out beside a health check that gets through", () => {
    const items = ({ at }) => ({ delay: 50, status: at - START > 100 && at - START < 5 * MINUTE ? 502 : 200 })
    return play({ "/health": {}, "*": items }, function* ({ ending, queue }) {
      const checks = yield* Effect.fork(Effect.forever(Effect.delay(ending("/health"), 2 * SECOND)))
      const summary = yield* batchOn(queue, range(300), { request: (id) => get(`/items/${id}`) })
      yield* Fiber.interrupt(checks)
      expect(summary.failed).toBe(0)
    })
  })

  it.live("is in the log once, and then now and again", () =>
    Effect.map(runThrough({ count: 150, trouble: outage("502", 30 * MINUTE, 50) }), ({ logs }) => {
      const notices = logs.filter((line) => line.includes("(outage)"))
      expect(notices.length).toEqual(between(3, 8))
      for (const notice of notices) {
        expect(notice).toMatch(/a\.test.*since 2030-01-01T00:00:0.*status 502.*give up at about 2030-01-01T01:05/)
      }
    })
  )

  it.live("that keeps naming a short wait is in the log as seldom", () =>
    Effect.map(runThrough({ count: 150, trouble: outage("503 with a wait", 30 * MINUTE, 50) }), ({ logs }) => {
      expect(logs.length).toEqual(between(3, 9))
      expect(logs.at(-1)).toMatch(/Retry-After.*since 2030-01-01T00:00:0.*give up at about 2030-01-01T01:05/)
    })
  )

  it.live("shows in the progress", () =>
    Effect.map(runThrough({ count: 150, trouble: outage("502", 5 * MINUTE) }), ({ reports }) => {
      const latest = Math.max(...reports.map(({ waitingUntil }) => waitingUntil ?? 0))
      expect([latest - START, reports.at(-1).waitingUntil]).toEqual([between(4 * MINUTE, 6 * MINUTE), undefined])
    })
  )

  it.live("is waited out by a request that has no others beside it", () =>
    play(
      { "/ok": {}, "*": ({ at }) => ({ delay: 50, status: at - START < 4 * MINUTE ? 502 : 200 }) },
      function* ({ ending }) {
        expect([yield* ending("/ok"), yield* ending("/", patient)]).toEqual(["ok", "ok"])
      }
    )
  )

  it.live.each([
    [10, { fail: "refused" }, 502],
    [50, { status: 502 }, 500]
  ])("is not given up on by %i requests just as it changes from %j to a %i", ([count, first, status]) => {
    const replyAt = (at) => (at < 30 * MINUTE ? first : { status: at < 33.5 * MINUTE ? status : 200 })
    return play({ "/ok": {}, "*": ({ at }) => ({ delay: 50, ...replyAt(at - START) }) }, function* ({ ending, queue }) {
      yield* ending("/ok")
      const { failed } = yield* batchOn(queue, range(count), { request: (id) => get(`/${id}`), onError: () => {} })
      expect(failed).toBe(0)
    })
  })

  it.live("is not seen in the timeouts of one slow request, which go on growing", () =>
    play({ "/ok": {}, "*": { delay: 15 * MINUTE } }, function* ({ ending }) {
      expect([yield* ending("/ok"), yield* ending("/", patient)]).toEqual(["ok", "ok"])
    })
  )

  it.live("that was given up on is forgotten after a quiet time", () => {
    const reply = ({ at }) => ({ delay: 50, status: at - START < 22 * MINUTE ? 502 : 200 })
    return play({ "/ok": {}, "*": reply }, function* ({ ending, now }) {
      const policy = { retry: RetryPolicy.withOptions(RetryPolicy.patient, { maxRetryAfter: 3 * MINUTE }) }
      yield* Effect.all([ending("/ok"), ending("/", policy)])
      yield* Effect.sleep(20 * MINUTE - now())
      expect(yield* ending("/", policy)).toBe("ok")
    })
  })

  it.live("costs no more writes when other callers keep trying beside them", () => {
    const reply = ({ at }) => ({ delay: 50, status: at - START > 100 && at - START < 2 * MINUTE ? 502 : 200 })
    return play({ "*": reply }, function* ({ ending, queue }) {
      const create = (id) => get(`/${id}`, { method: "POST" })
      const calls = yield* Effect.fork(Effect.forever(Effect.delay(ending("/1", { method: "POST" }), SECOND)))
      const { failed } = yield* batchOn(queue, range(300), { request: create, onError: () => {} })
      yield* Fiber.interrupt(calls)
      expect(failed).toBeLessThanOrEqual(32 + 16)
    })
  })

  it.live("does not end a wait that was named for one identity", () => {
    const script = {
      "/ann": [{ status: 429, headers: { "retry-after": "600" } }, {}, {}],
      "*": ({ at }) => ({ delay: 50, status: at - START > 100 && at - START < MINUTE ? 502 : 200 })
    }
    return play(script, function* ({ ending, queue, sent }) {
      const as = (name) => ({ headers: { authorization: name } })
      const held = yield* Effect.fork(ending("/ann", { ...as("ann"), ...patient }))
      const later = yield* Effect.fork(
        Effect.delay(ending("/ann", { ...as("ann"), ...patient, merge: false }), 10 * SECOND)
      )
      yield* batchOn(queue, range(300), { request: (id) => get(`/${id}`, as(`user ${id % 3}`)) })
      yield* Effect.all([Fiber.join(held), Fiber.join(later)])
      expect(sent.filter(({ url }) => url.endsWith("/ann")).map(({ at }) => at - START)).toEqual([
        0,
        between(10 * MINUTE, HOUR),
        between(10 * MINUTE, HOUR)
      ])
    })
  })

  it.live("is not waited out by the default policy", () =>
    play({ "/ok": {}, "*": { status: 502 } }, function* ({ ending, now, sent }) {
      yield* ending("/ok")
      expect([(yield* ending("/"))._tag, sent.length, now()]).toEqual(["ServerError", 4, between(0, SECOND)])
    })
  )
})

describe("when a token expires in mid-batch, and its server", () => {
  const runWith = (isFailing, reply, check) => {
    let opened
    const getToken = Effect.suspend(() => opened.queue.execute(get(`${B}/token`, { method: "POST" })))
    const script = {
      "/token": ({ at }) => (isFailing(at - START) ? reply : { body: at - START < SECOND ? "old" : "new" }),
      "*": ({ at, headers }) => ({
        delay: 200,
        status: at - START > SECOND && /old/.test(headers.authorization) ? 401 : 200
      })
    }
    const body = function* (given) {
      opened = given
      const { failed } = yield* batchOn(given.queue, range(300), { request: (id) => get(`/${id}`), onError: () => {} })
      const fetches = given.sent.filter(({ url }) => url.endsWith("/token")).length
      check({ failed, fetches, millis: given.now(), logs: given.logs })
    }
    return play(script, body, { authenticator: { origins: [A], getToken } })
  }

  it.live("is down for ten minutes, no item is lost", () =>
    runWith(
      (at) => at > SECOND && at < 10 * MINUTE,
      { status: 502 },
      ({ failed, fetches, logs }) =>
        expect([failed, fetches, logs]).toEqual([0, between(20, 70), [expect.stringContaining("cannot get a token")]])
    )
  )

  it.live.each([
    ["stays down", (at) => at > SECOND, 502, between(65 * MINUTE, 72 * MINUTE)],
    ["turns the credentials down", (at) => at > SECOND, 400, between(0, MINUTE)],
    ["has never given one", () => true, 502, between(0, MINUTE)]
  ])("%s, the rest fail", ([, isFailing, status, duration]) =>
    runWith(isFailing, { status }, ({ failed, millis }) =>
      expect([failed, millis]).toEqual([between(100, 300), duration])
    )
  )
})

it.live("refusals are judged by the requests of all the identities that get them", () => {
  const scenario = { via: "forEach", count: 200, identityOf: (id) => id % 3, trouble: outage("429", 15 * MINUTE, 1) }
  return Effect.map(runThrough(scenario), ({ ending }) => expect(ending.failed).toBe(0))
})

it.live("a spent credit is waited for only 75 seconds", () =>
  play(
    { "/ok": {}, "*": { status: 429, json: { error: { code: "insufficient_quota" } } } },
    function* ({ ending, now }) {
      yield* ending("/ok")
      yield* ending("/", { retry: RetryPolicy.patient })
      expect(now()).toEqual(between(75 * SECOND, 90 * SECOND))
    }
  )
)

it.live.each([500, 520, 524])("a read that gets a %i is retried by the patient policy alone", (status) =>
  play({ "/a": [{ status }, {}], "/b": [{ status }, {}] }, function* ({ ending }) {
    expect([yield* ending("/a", { retry: RetryPolicy.patient }), (yield* ending("/b"))._tag]).toEqual([
      "ok",
      "ServerError"
    ])
  })
)

describe("items that can never succeed", () => {
  it.live.each(["429", "500", "502"])("with a %s delay no others", (kind) => {
    const ids = range(20).map((index) => 10 * index + 3)
    return Effect.map(runThrough({ count: 600, bad: { ids, kind } }), ({ errors, sent }) => {
      const good = sent.filter(({ headers }) => !ids.includes(Number(headers["x-id"])))
      expect([...errors.keys()].sort((a, b) => a - b)).toEqual(ids)
      expect(good.at(-1).at - START).toBeLessThan(5 * SECOND)
    })
  })

  it.live.each([2, 20])(
    "whose refusals name a wait cost no good item, and leave the rate alone: %i in a row",
    (length) => {
      const bad = { ids: range(100 + length).slice(100), kind: "429 with a wait" }
      return Effect.map(runThrough({ count: 400, latency: 500, bad }), ({ ending, millis }) =>
        expect([ending.failed, millis]).toEqual([length, between(0, 3 * MINUTE)])
      )
    }
  )

  it.live.each([
    ["413 with a wait", 2],
    ["503 with a wait", 20]
  ])("with a %s cost the others one wait each, and leave the rate alone", ([kind, seconds]) => {
    const ids = range(8).map((index) => 50 * index + 10)
    return Effect.map(runThrough({ count: 600, latency: 300, bad: { ids, kind } }), ({ sent }) => {
      const good = sent.filter(({ headers }) => !ids.includes(Number(headers["x-id"])))
      expect(good.at(-1).at - START).toBeLessThan((ids.length * seconds + 12) * SECOND)
    })
  })

  it.live("are not the only probes when each path has a folder of its own", () => {
    const bad = { ids: range(136).slice(130), kind: "429" }
    const scenario = { via: "forEach", count: 300, hasNames: true, pathEnd: "/notes", latency: 300, bad }
    return Effect.map(runThrough(scenario), ({ ending, millis }) =>
      expect([ending.failed, millis]).toEqual([6, between(0, 7 * MINUTE)])
    )
  })

  it.live.each(["429", "500", "502"])("with a %s at the very end are given up in minutes", (kind) =>
    Effect.map(runThrough({ count: 100, bad: { ids: range(100).slice(-10), kind } }), ({ ending, millis }) =>
      expect([ending.failed, millis]).toEqual([10, between(0, 6 * MINUTE)])
    )
  )

  it.live("do not prolong an outage when they are the first in line", () => {
    const bad = { ids: range(145).slice(62), kind: "500" }
    const scenario = { count: 250, isWrite: () => true, trouble: outage("502", 15 * MINUTE, 1), bad }
    return Effect.map(runThrough(scenario), ({ millis }) => expect(millis).toBeLessThan(20 * MINUTE))
  })

  it.live("do not prolong the job by an hour when their run is longer than the line", () =>
    Effect.map(runThrough({ count: 400, bad: { ids: range(200).slice(100), kind: "502" } }), ({ ending, millis }) =>
      expect([ending.failed, millis]).toEqual([100, between(0, 10 * MINUTE)])
    )
  )

  it.live("that failed beside good ones are no outage at the end, though they are a third of the list", () => {
    const bad = { ids: range(83).map((index) => (37 * index) % 250), kind: "500" }
    const scenario = { via: "forEach", count: 250, isWrite: (id) => id % 20 !== 0, bad }
    return Effect.map(runThrough(scenario), ({ millis }) => expect(millis).toBeLessThan(MINUTE))
  })

  it.live("do not prolong an outage when they are the only reads", () => {
    const bad = { ids: [40, 50], kind: "500" }
    const scenario = { count: 200, isWrite: (id) => !bad.ids.includes(id), trouble: outage("500", MINUTE), bad }
    return Effect.map(runThrough(scenario), ({ millis }) => expect(millis).toBeLessThan(10 * MINUTE))
  })

  it.live.each([3, 12])(
    "that failed beside good ones are no outage at the end: %i under three identities",
    (length) => {
      const bad = { ids: range(length).map((index) => (37 * index) % 250), kind: "500" }
      const scenario = { via: "forEach", count: 250, latency: 5, identityOf: (id) => id % 3, bad }
      return Effect.map(runThrough(scenario), ({ millis }) => expect(millis).toBeLessThan(MINUTE))
    }
  )

  it.live("cost no good item when one of them is the probe at the end of a long wait", () => {
    const bad = { ids: range(130).slice(100), kind: "429" }
    const scenario = { count: 200, hasNames: true, latency: 5, trouble: outage("429", 50 * MINUTE, 32), bad }
    return Effect.map(runThrough(scenario), ({ ending }) => expect(ending.failed).toBe(30))
  })

  it.live("are not waited for longer because the origin once named a wait", () => {
    const replies = [{}, { status: 429, headers: { "retry-after": "20" } }, { status: 429 }]
    let count = 0
    return play({ "*": () => replies[Math.min(count++, 2)] }, function* ({ ending, now }) {
      yield* ending("/")
      yield* ending("/", { retry: RetryPolicy.patient })
      expect(now()).toBeLessThan(HOUR / 10)
    })
  })
})

describe.each(["batch", "forEach"])("maxConsecutiveFailures of %s", (via) => {
  const options = { maxConsecutiveFailures: 40 }

  it.live("stops it, with the last error", () =>
    Effect.map(runThrough({ via, count: 900, trouble: outage("404", Infinity), options }), ({ ending, sent }) => {
      expect([ending._tag, ending.message]).toEqual(["CancelledError", expect.stringContaining("404")])
      expect(sent.length).toBeLessThan(300)
    })
  )

  it.live("starts anew after a success", () => {
    const ids = range(200).filter((id) => id % 2 !== 0)
    return Effect.map(runThrough({ via, count: 200, bad: { ids, kind: "404" }, options }), ({ ending }) =>
      expect(ending).toEqual({ succeeded: 100, failed: 100, skipped: 0 })
    )
  })
})
