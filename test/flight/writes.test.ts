/** What became of a write, as retries and a batch see it. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RetryPolicy } from "effect-volley"
import { batchOn } from "../support/batch.js"
import { A, B, get } from "../support/queue.js"
import { play } from "../support/simulation.js"

const post = { method: "POST" }
const inASecond = { "retry-after": "1" }

describe("under the patient policy a POST", () => {
  const attemptsAfter = (reply, expected, own = {}) =>
    play({ "*": [reply, {}] }, function* ({ ending, sent }) {
      yield* ending("/", { ...post, retry: RetryPolicy.patient, ...own })
      expect(sent).toHaveLength(expected)
    })

  it.live.each([
    { status: 408 },
    { status: 408, headers: inASecond },
    { status: 499, headers: inASecond },
    { status: 500 },
    { status: 502 },
    { status: 503 },
    { status: 503, headers: inASecond },
    { status: 503, headers: inASecond, body: "Backend fetch failed" },
    { status: 503, body: "The backend timed out. It may be handling too many requests." },
    { status: 504, headers: inASecond },
    { status: 524 },
    { fail: "reset" },
    { hold: Effect.never }
  ])("is in doubt, and is not sent again (%#)", (reply) => attemptsAfter(reply, 1))

  it.live.each([
    { fail: "refused" },
    { status: 429 },
    { status: 529 },
    { status: 423, headers: inASecond },
    { status: 503, body: "<Error><Code>SlowDown</Code></Error>" }
  ])("was not carried out, and is sent again after %j", (reply) => attemptsAfter(reply, 2))

  it.live("is sent again after a 503 that isRefusal vouches for", () =>
    attemptsAfter({ status: 503, body: "queue full" }, 2, { isRefusal: ({ text }) => text === "queue full" })
  )
})

describe("when intercept sends twice, and the second is refused", () => {
  const methodsAfter = (order, expected) => {
    const intercept = async (request, next) => {
      await next({ ...request, method: order[0] })
      return await next({ ...request, method: order[1] })
    }
    const body = function* ({ ending, sent }) {
      yield* ending("/", { ...post, retry: RetryPolicy.patient })
      expect(sent.map(({ method }) => method)).toEqual(expected)
    }
    return play({ "*": [{}, { status: 429 }, {}, {}] }, body, { intercept })
  }

  it.live("a write that was carried out first is not sent again", () => methodsAfter(["POST", "GET"], ["POST", "GET"]))
  it.live("a write that came after a read is", () => methodsAfter(["GET", "POST"], ["GET", "POST", "GET", "POST"]))
})

it.live("a POST whose connection was refused is retried by the default policy", () =>
  play({ "*": [{ fail: "refused" }, {}] }, function* ({ ending }) {
    expect(yield* ending("/", post)).toBe("ok")
  })
)

it.live("the Retry-After of a 503 that leaves a write in doubt still makes the others wait", () =>
  play({ "POST *": { status: 503, headers: inASecond }, "*": {} }, function* ({ ending, now }) {
    expect((yield* ending("/items", post))._tag).toBe("ServerError")
    expect([yield* ending("/items"), now()]).toEqual(["ok", 1000])
  })
)

describe("a 409 to a write with an idempotency key", () => {
  const idempotent = { ...post, idempotent: true }

  it.live("is retried if an earlier attempt may still be at work", () =>
    play({ "*": [{ status: 504 }, { status: 409 }, {}] }, function* ({ ending }) {
      expect(yield* ending("/", idempotent)).toBe("ok")
    })
  )

  it.live.each([[[]], [[{ fail: "refused" }]]])("is a conflict after %j", ([earlier]) =>
    play({ "*": [...earlier, { status: 409 }, {}] }, function* ({ ending }) {
      expect((yield* ending("/", idempotent)).response.status).toBe(409)
    })
  )
})

describe("a batch's write that is redirected", () => {
  const run = (status, location, check, own = {}) =>
    play({ [`POST ${A}/old`]: { status, headers: { location } }, "*": {} }, function* ({ queue, sent }) {
      const errors = []
      const onError = (error) => void errors.push(error.message)
      yield* batchOn(queue, [1], { request: () => get("/old", { ...post, ...own }), onError })
      check({ errors, methods: sent.map(({ method }) => method) })
    })

  it.live.each([
    [301, `${A}/new`],
    [302, `${B}/old`]
  ])("by a %i to %s fails, and names the new URL", ([status, location]) =>
    run(status, location, (it) =>
      expect(it).toEqual({ errors: [expect.stringContaining(location)], methods: ["POST"] })
    )
  )

  it.live("by a 301 fails with an idempotency key too", () =>
    run(301, `${A}/new`, ({ errors, methods }) => expect([errors.length, methods]).toEqual([1, ["POST"]]), {
      idempotent: true
    })
  )

  it.live.each([
    [302, "GET"],
    [303, "GET"],
    [307, "POST"],
    [308, "POST"]
  ])("by a %i succeeds through a %s", ([status, method]) =>
    run(status, `${A}/new`, (it) => expect(it).toEqual({ errors: [], methods: ["POST", method] }))
  )
})
