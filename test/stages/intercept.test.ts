import { HttpBody } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Effect, Fiber, FiberRef, Schedule, TestClock } from "effect"
import { HttpStack, RetryPolicy } from "effect-volley"
import { atOnce, B, counting, failureOf, get, scripted, start, times } from "../support/queue.js"

const retry = RetryPolicy.make({ schedule: Schedule.recurs(1) })
const adding = (headers) => (request, next) => next({ ...request, headers: { ...request.headers, ...headers } })

it.scoped.each([
  (log) => (request, next) =>
    Effect.tap(next(request), ({ status }) => Effect.sync(() => log.push(`${request.url.pathname} ${status}`))),
  (log) => async (request, next) => {
    const response = await next(request)
    log.push(`${request.url.pathname} ${response.status}`)
    return response
  }
])("intercept runs around each attempt, as an effect or an async function (%#)", (logging) =>
  Effect.gen(function* () {
    const log = []
    const script = { "/a": [{ status: 503 }, { status: 302, headers: { location: `${B}/b` } }], "/b": counting() }
    const { queue } = yield* scripted(script, { retry, intercept: logging(log) })
    expect([yield* queue.execute(get("/a")), yield* queue.execute(get(`${B}/b`))]).toEqual(["1", "1"])
    expect(log).toEqual(["/a 503", "/a 302", "/b 200"])
  })
)

it.scoped("what it changes is sent, and the cache's key does not see it", () =>
  Effect.gen(function* () {
    let nonce = 0
    const intercept = (request, next) => {
      request.url.searchParams.set("n", String(++nonce))
      request.headers["X-Nonce"] = nonce
      return next(request)
    }
    const { logs, queue, sent } = yield* scripted({ "*": counting() }, { intercept })
    const responses = [yield* queue.response(get("/x")), yield* queue.response(get("/x"))]
    expect(responses.map(({ source, url }) => `${source} ${url}`)).toEqual([
      "network https://a.test/x",
      "cache https://a.test/x"
    ])
    expect([sent[0].url, sent[0].headers["x-nonce"], logs]).toEqual(["https://a.test/x?n=1", "1", []])
  })
)

it.scoped("a new body gets its own length", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(
      { "*": {} },
      { intercept: (request, next) => next({ ...request, body: Buffer.from("longer") }) }
    )
    yield* queue.execute(get("/x", { method: "POST", body: HttpBody.text("a") }))
    expect(sent[0].headers["content-length"]).toBe("6")
  })
)

it.scoped.each([
  [undefined, 1],
  ["ada", 0]
])("a credential without an identity is warned of once (%#)", ([identity, count]) =>
  Effect.gen(function* () {
    const { logs, queue } = yield* scripted({ "*": {} }, { identity, intercept: adding({ Authorization: "SECRET" }) })
    yield* atOnce(times(3, (i) => queue.execute(get(`/${i}`))))
    expect(logs).toEqual(times(count, () => expect.stringMatching(/^WARN(?!.*SECRET).*"authorization".*identity/)))
  })
)

it.scoped("it has its caller's context, and may make a request though it holds the only dispatcher", () =>
  Effect.gen(function* () {
    const tenant = FiberRef.unsafeMake("nobody")
    const intercept = (request, next) =>
      request.url.pathname === "/key"
        ? next(request)
        : Effect.flatMap(Effect.all([FiberRef.get(tenant), queue.execute(get("/key"))]), (parts) =>
            adding({ "x-for": parts.join() })(request, next)
          )
    const { queue, sent } = yield* scripted({ "/key": { body: "k" }, "*": {} }, { concurrency: 1, intercept })
    yield* Effect.locally(queue.execute(get("/x")), tenant, "acme")
    expect(sent[1].headers["x-for"]).toBe("acme,k")
  })
)

it.scoped.each([
  [() => Effect.fail(new Error("no key")), /InvalidRequestError.*no key/],
  [() => JSON.parse("{"), /InvalidRequestError.*intercept failed/],
  [async () => undefined, /InvalidRequestError.*must give the response/],
  [adding({ "x-a": "a\nb" }), /InvalidRequestError.*x-a/],
  [() => Effect.fail(new HttpStack.TransportError({ kind: "Broken", message: "cut" })), /NetworkError.*cut/],
  [() => new Promise(() => {}), /TimeoutError/]
])("one that fails or hangs fails the request (%#)", ([intercept, text]) =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} }, { intercept, retry: RetryPolicy.make({ maxRetries: 0 }) })
    const fiber = yield* start(queue.execute(get("/x")))
    yield* TestClock.adjust("10 seconds")
    const { _tag, message } = yield* failureOf(fiber)
    expect(`${_tag} ${message}`).toMatch(text)
  })
)

it.scoped("an interrupted request ends the exchange that an async one awaits", () =>
  Effect.gen(function* () {
    const ended = yield* Effect.makeLatch()
    const script = { "*": () => Effect.ensuring(Effect.never, ended.open) }
    const { awaitSent, queue } = yield* scripted(script, { intercept: async (request, next) => await next(request) })
    const fiber = yield* Effect.fork(queue.execute(get("/x")))
    yield* awaitSent(1)
    expect((yield* Effect.zipLeft(Fiber.interrupt(fiber), ended.await))._tag).toBe("Failure")
  })
)
