/** Which responses are refusals, and what is said of the others. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Client, Request, RetryPolicy } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { serve } from "../support/origin.js"
import { A, get } from "../support/queue.js"
import { play } from "../support/simulation.js"

const post = { method: "POST" }
const patient = { retry: RetryPolicy.patient }
const throttled = { errors: [{ message: "Throttled", extensions: { code: "THROTTLED" } }] }

const WORDED = [
  { status: 400, json: { __type: "com.amazon.coral.availability#ThrottlingException" } },
  { status: 400, json: { __type: "ProvisionedThroughputExceededException" } },
  { status: 400, headers: { "x-amzn-errortype": "TooManyRequestsException:http://internal.test/" } },
  { status: 400, json: { error: { message: "(#17) User request limit reached", code: 17 } } },
  { status: 400, json: { error_id: 502, error_name: "throttle_violation" } },
  { status: 400, json: { Error: { Code: "Throttling.User" } } },
  { status: 400, json: { error: "rate_limit_exceeded" } },
  { status: 400, json: { error_code: "RATE_LIMIT_EXCEEDED" } },
  { status: 403, json: [{ errorCode: "REQUEST_LIMIT_EXCEEDED" }] },
  { status: 403, json: { error: { errors: [{ reason: "quotaExceeded" }] } } },
  { status: 503, body: "<Error><Code>RequestLimitExceeded</Code></Error>" },
  { status: 420, headers: { "retry-after": "2" } },
  { json: throttled },
  { json: { data: null, errors: [{ type: "RATE_LIMITED" }] } },
  { json: { errors: [{ type: "RATE_LIMIT", code: "graphql_rate_limit" }] } },
  { json: { ...throttled, extensions: { cost: 7 }, request_id: "r1", status: 429, message: "wait" } },
  { json: { ...throttled, correlationId: "c1", http_status: 429, took: 3, status: "error" } },
  { headers: { "retry-after": "2" }, json: { ok: false, error: "ratelimited" } }
]

describe("under a policy that resends refused requests", () => {
  it.live.each(WORDED)("this is a refusal: %j", (reply) =>
    play({ "*": [reply, {}] }, function* ({ ending, sent }) {
      expect([yield* ending("/", { ...post, ...patient }), sent.length]).toEqual(["ok", 2])
    })
  )

  it.live.each([
    { status: 400, json: { message: "unknown field rate_limit" } },
    { status: 400, json: { error: "unknown field rate_limit" } },
    { status: 400, json: { code: "invalid_rate_limit_value" } },
    { status: 400, json: { __type: "LimitExceededException" } },
    { status: 403, json: { error: { errors: [{ reason: "storageQuotaExceeded" }] } } },
    { status: 404, json: { code: "Throttling" } },
    { json: { ...throttled, data: { created: 1 } } },
    { json: { ...throttled, created: [1, 2] } },
    { json: { ...throttled, success: true } },
    { headers: { "retry-after": "2" }, json: { job_id: "j1", error: { code: 0 } } },
    { headers: { "retry-after": "2" }, json: { id: 7, error: "queued" } },
    { headers: { "retry-after": "2" }, json: { status: "queued", error: {} } },
    { json: { errors: [...throttled.errors, { type: "NOT_FOUND" }] } },
    { headers: { "retry-after": "2" }, json: { status: "pending" } }
  ])("this is none: %j", (reply) =>
    play({ "*": [reply, {}] }, function* ({ ending, sent }) {
      yield* ending("/", { ...post, ...patient })
      expect(sent).toHaveLength(1)
    })
  )

  it.live.each([
    { result: { id: "abc" } },
    { accepted: 9 },
    { retryable: true },
    { status: "created" },
    { pull_request: { id: 7 } },
    { uuid: "u" }
  ])("with %j beside it, a read goes again and a write is in doubt", (more) => {
    const script = () => [{ json: { ...throttled, ...more } }, {}]
    return play({ "/read": script(), "/write": script() }, function* ({ ending, paths }) {
      const endings = [yield* ending("/read", patient), yield* ending("/write", { ...post, ...patient })]
      expect(endings).toMatchObject(["ok", { _tag: "ClientError" }])
      expect(paths()).toEqual(["/read", "/read", "/write"])
    })
  })

  it.live("a 200 that goes on refusing is an error, and is not stored", () => {
    const refusal = { headers: { "cache-control": "max-age=9999" }, json: throttled }
    return play(
      { "*": refusal },
      function* ({ ending }) {
        expect((yield* ending("/", patient)).response.status).toBe(200)
        expect((yield* ending("/", { cache: "only-if-cached" }))._tag).toBe("CacheMissError")
      },
      { cache: "memory" }
    )
  })
})

it.live.each(WORDED.filter(({ status }) => status !== 403))("the default policy takes for an answer: %j", (reply) =>
  play({ "*": [reply, {}] }, function* ({ ending, sent }) {
    const result = yield* ending("/", post)
    expect([result === "ok" ? undefined : result.response.status, sent.length]).toEqual([reply.status, 1])
  })
)

it.live("a refusing 200 that the default policy has taken for an answer is not stored for a patient one", () =>
  play(
    { "*": [{ headers: { "cache-control": "max-age=600" }, json: throttled }, { body: "rows" }] },
    function* ({ queue }) {
      yield* queue.execute(get("/"))
      expect(yield* queue.execute(get("/", patient))).toBe("rows")
    },
    { cache: "memory" }
  )
)

it.scopedLive("a refusing 200 that cannot be waited out is no success to fetch", () =>
  Effect.gen(function* () {
    const stack = Testing.makeStack({ "*": { headers: { "retry-after": "7200" }, json: throttled } })
    const client = Client.make({ cache: "none", stack: stack.layer })
    yield* Effect.addFinalizer(() => Effect.promise(() => client.close()))
    const errors = []
    const onError = (error) => void errors.push([error.name, error.cause._tag])
    yield* Effect.promise(() => client.forEach([1, 2], () => client.fetch(A, post), { concurrency: 1, onError }))
    expect(errors).toEqual([1, 2].map(() => ["TypeError", "ClientError"]))
  })
)

describe("a 200 of unknown length, for a caller who streams it", () => {
  const fetchFrom = (handler) =>
    Effect.gen(function* () {
      const origin = yield* serve((hit, response) =>
        handler(response.setHeader("content-type", "application/json"), origin)
      )
      const client = Client.make({ cache: "none", ...patient })
      yield* Effect.addFinalizer(() => Effect.promise(() => client.close()))
      return yield* Effect.promise(() => client.fetch(origin.url))
    })

  it.scopedLive("is known as a refusal though its body comes after its head", () =>
    Effect.gen(function* () {
      const response = yield* fetchFrom((reply, { hits }) => {
        reply.flushHeaders()
        setTimeout(() => reply.end(JSON.stringify(hits.length === 1 ? throttled : [1])), 20)
      })
      expect(yield* Effect.promise(() => response.json())).toEqual([1])
    })
  )

  it.scopedLive.each([10, 100_000])("comes whole, and before its end, if it begins with %i bytes", (size) =>
    Effect.gen(function* () {
      let reply
      const response = yield* fetchFrom((it) => (reply = it).write("a".repeat(size)))
      reply.end("z")
      expect(yield* Effect.promise(() => response.text())).toBe(`${"a".repeat(size)}z`)
    })
  )
})

describe("isRefusal", () => {
  const busy = { status: 418, headers: { "x-state": "busy" }, body: "x".repeat(5000) }

  it.live.each(["queue", "request"])("of a %s adds to the rules, and sees the start of the body", (owner) => {
    const seen = []
    const isRefusal = ({ headers, status, text }) => {
      seen.push([status, text.length])
      return headers["x-state"] === "busy"
    }
    const script = { "*": [busy, { status: 429 }, {}] }
    const body = function* ({ ending }) {
      expect(yield* ending("/", { ...post, ...patient, ...(owner === "request" && { isRefusal }) })).toBe("ok")
      expect(seen[0]).toEqual([418, 2048])
    }
    return play(script, body, owner === "queue" ? { isRefusal } : {})
  })

  it.live("that throws fails its request, and no write goes again", () =>
    play({ "*": {} }, function* ({ ending, sent }) {
      const isRefusal = () => JSON.parse("{")
      const error = yield* ending("/", { ...post, ...patient, isRefusal })
      expect([error.message, sent.length]).toEqual([expect.stringContaining("isRefusal failed"), 1])
    })
  )
})

describe("a quota", () => {
  it.live("whose limit is 0 is ignored", () => {
    const headers = { "x-ratelimit-limit": "0", "x-ratelimit-remaining": "0", "x-ratelimit-reset": "30" }
    return play({ "*": { headers } }, function* ({ ending, now }) {
      yield* ending("/")
      expect([yield* ending("/"), now()]).toEqual(["ok", 0])
    })
  })

  it.live("that refills is waited for until one unit is back", () => {
    const headers = {
      "x-ratelimit-limit-requests": "3600",
      "x-ratelimit-remaining-requests": "0",
      "x-ratelimit-reset-requests": "2h"
    }
    return play({ "*": [{ status: 429, headers }, {}] }, function* ({ ending, now }) {
      expect([yield* ending("/"), now()]).toEqual(["ok", expect.closeTo(2000, -3)])
    })
  })
})

describe("the message of a 4xx", () => {
  const messageFor = (json, check, path = "/") =>
    play({ "*": { status: 422, json } }, function* ({ ending }) {
      check((yield* ending(path)).message)
    })

  it.live.each([
    { message: "title is empty" },
    { error: "title is empty" },
    { error: { code: 7, message: "title is empty" } },
    { detail: [{ msg: "title is empty" }] },
    { errors: ["title\n  is empty"] }
  ])("gives the reason in %j", (json) => messageFor(json, (message) => expect(message).toContain("title is empty")))

  it.live("is short", () =>
    messageFor({ message: "long ".repeat(1000) }, (message) => expect(message.length).toBeLessThan(250))
  )

  it.live("leaves out a query value that the API quotes", () =>
    messageFor({ message: "bad key s3cret" }, (message) => expect(message).toMatch(/bad key …/), "/?key=s3cret")
  )
})

describe("a 200 whose JSON is cut short", () => {
  const retryOn = (error) => error._tag === "ParseError"
  const attempts = (options, expected) =>
    play({ "*": [{ body: "[1," }, { body: "[1]" }] }, function* ({ queue, sent }) {
      const result = yield* Effect.merge(queue.execute(Request.json(A, options)))
      expect([result._tag ?? result, sent.length]).toEqual(expected)
    })

  it.live("is retried if retryOn says so", () => attempts({ retry: { retryOn } }, [[1], 2]))
  it.live("is not by default", () => attempts(patient, ["ParseError", 1]))
  it.live("is not if it answers a write", () => attempts({ ...post, retry: { retryOn } }, ["ParseError", 1]))
  it.live("is not without retries", () => attempts({ retry: { retryOn, maxRetries: 0 } }, ["ParseError", 1]))
})
