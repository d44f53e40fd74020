import { expect, it } from "@effect/vitest"
import { Context, Effect, Redacted, TestClock } from "effect"
import { Client, Request, RetryPolicy, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { AsyncLocalStorage } from "node:async_hooks"
import { join } from "node:path"
import { pour, serve } from "../support/origin.js"
import { A, atOnce, B, cached, collect, failureOf, get, openQueue, scripted, start, times } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const User = Context.GenericTag("User")
const callerHeaders = Effect.map(User, (name) => ({ authorization: name }))
const as = (name, effect) => Effect.provideService(effect, User, name)
const echo = { "*": ({ headers }) => cached(headers.authorization ?? "nobody") }

it.scoped("callers get their own responses, from the network, a merge and the cache", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(echo, { callerHeaders })
    const names = ["ann", "bob", "ann"]
    const round = atOnce(names.map((name) => as(name, queue.execute(get("/me")))))
    expect([yield* round, yield* round]).toEqual([names, names])
    expect(sent).toHaveLength(2)
  })
)

it.scoped.each([
  ["x-viewer", ["ann", "bob"]],
  ["x-request-id", ["ann", "ann"]]
])("they keep callers apart whatever their name, unless it names one request: %s", ([name, expected]) =>
  Effect.gen(function* () {
    const given = ["ann", "bob"]
    const script = { "*": ({ headers }) => cached(headers[name]) }
    const { queue } = yield* scripted(script, { callerHeaders: () => ({ [name]: given.shift() }) })
    expect(yield* Effect.all(times(2, () => queue.execute(get("/me"))))).toEqual(expected)
  })
)

it.scoped("a response that was stored without them is not served in their place", () =>
  Effect.gen(function* () {
    const given = [undefined, { authorization: "ann" }]
    const { queue } = yield* scripted(echo, { callerHeaders: () => given.shift() })
    expect(yield* Effect.all(times(2, () => queue.execute(get("/me"))))).toEqual(["nobody", "ann"])
  })
)

it.scoped("they reach every way in", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(echo, { callerHeaders, cache: "none" })
    const path = join(yield* temporaryFolder, "file")
    const ways = [collect(queue.stream(get("/"))), queue.download(get("/"), path), queue.add(get("/"), {})]
    yield* as("ann", Effect.all(ways))
    yield* queue.awaitIdle
    expect(sent.map(({ headers }) => headers.authorization)).toEqual(["ann", "ann", "ann"])
    expect(sent[1].headers["accept-encoding"]).toBe("identity")
  })
)

it.scoped("an added request gets its stored response while the queue is crowded", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted(echo, { callerHeaders, concurrency: 1 })
    yield* as("ann", queue.execute(get("/items/0")))
    yield* queue.pause
    yield* as("ann", Effect.all(times(300, (index) => queue.add(get(`/items/${index + 1}`), { onError: () => {} }))))
    const heard = yield* Effect.makeLatch()
    yield* as("ann", queue.add(get("/items/0"), { onResponse: () => heard.open, onError: () => {} }))
    yield* heard.await
  })
)

it("a function sees its caller's AsyncLocalStorage and the request, and may be async", async () => {
  const storage = new AsyncLocalStorage()
  const client = Client.make({
    stack: Testing.makeStack(echo).layer,
    cache: "memory",
    callerHeaders: async ({ method }) => ({ authorization: `${storage.getStore()} ${method}` })
  })
  const me = async () => (await client.fetch(A)).text()
  expect(await Promise.all(["ann", "bob"].map((name) => storage.run(name, me)))).toEqual(["ann GET", "bob GET"])
  await client.close()
})

it.scoped("they go where the queue's headers go, above those and below the request's", () =>
  Effect.gen(function* () {
    let calls = 0
    const { queue, sent } = yield* scripted(
      { "/away": { status: 302, headers: { location: B } }, "*": {} },
      { baseUrl: A, headers: { one: "queue" }, callerHeaders: () => ({ one: `caller ${++calls}`, two: "caller" }) }
    )
    yield* queue.execute(get("/away", { headers: { two: "request" } }))
    yield* queue.execute(get(B))
    expect(sent.map(({ headers }) => [headers.one, headers.two])).toEqual([
      ["caller 1", "request"],
      [undefined, "request"],
      [undefined, undefined]
    ])
  })
)

it.scoped("a Redacted one keeps users apart whatever its name", () =>
  Effect.gen(function* () {
    const secret = Effect.map(User, (name) => ({ who: Redacted.make(name) }))
    const { queue } = yield* scripted({ "*": ({ headers }) => cached(headers.who) }, { callerHeaders: secret })
    expect(yield* Effect.forEach(["ann", "bob"], (name) => as(name, queue.execute(get("/"))))).toEqual(["ann", "bob"])
  })
)

it.scoped("the requests of callerHeaders itself, and those of getToken, go without them", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(
      { "*": { body: "t" } },
      {
        callerHeaders: () => Effect.map(queue.execute(get(`${B}/exchange`)), (user) => ({ "x-user": user })),
        authenticator: { origins: [A], getToken: Effect.suspend(() => queue.execute(get(`${B}/token`))) }
      }
    )
    yield* queue.execute(get("/me"))
    expect(sent.map(({ headers, url }) => [url, headers["x-user"]])).toEqual([
      [`${B}/exchange`, undefined],
      [`${B}/token`, undefined],
      [`${A}/me`, "t"]
    ])
  })
)

it.scopedLive("one user does not continue another's partial download", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ number }, response) =>
      number === 1 ? pour(response.writeHead(200, { etag: '"1"', "content-length": 1e12 })) : response.end("bob's")
    )
    const { queue } = yield* openQueue({ callerHeaders })
    const path = join(yield* temporaryFolder, "file")
    const request = Request.bytes(origin.url, { tag: "file" })
    const onProgress = ({ receivedBytes }) => (receivedBytes > 0 ? queue.cancel("file") : undefined)
    yield* Effect.flip(as("ann", queue.download(request, path, { keepPartial: true, onProgress })))
    yield* as("bob", queue.download(request, path))
    expect(origin.hits[1].headers.range).toBeUndefined()
  })
)

it.scoped.each([
  [Effect.fail(new Error("no session")), "callerHeaders failed (no session)"],
  [() => Promise.reject(new Error("no session")), "callerHeaders failed (no session)"],
  [() => JSON.parse("{"), "callerHeaders failed"],
  [() => "Bearer SECRET", "must give a record"],
  [() => ({ authorization: "SECRET\n" }), "must be one line"]
])("a failure or a bad result fails the request, unsent (%#)", ([callerHeaders, words]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(echo, { callerHeaders })
    const error = yield* Effect.flip(queue.execute(get("/")))
    expect([error._tag, error.message, sent]).toEqual(["InvalidRequestError", expect.stringContaining(words), []])
    expect(error.message).not.toContain("SECRET")
  })
)

it.scoped("a value that is neither an Effect nor a function fails the layer", () =>
  Effect.map(Effect.flip(Volley.make({ cache: "none", callerHeaders: { authorization: "x" } })), ({ message }) =>
    expect(message).toContain("must be an Effect or a function")
  )
)

it.scoped.each([
  ["CancelledError", (queue) => queue.cancel("slow")],
  ["TimeoutError", () => TestClock.adjust("1 second")]
])("one that hangs is interrupted when its request ends with a %s", ([tag, end]) =>
  Effect.gen(function* () {
    const interrupted = yield* Effect.makeLatch()
    const { queue } = yield* scripted(echo, { callerHeaders: Effect.onInterrupt(Effect.never, () => interrupted.open) })
    const retry = RetryPolicy.make({ timeout: "1 second", maxRetries: 0 })
    const fiber = yield* start(queue.execute(get("/", { tag: "slow", retry })))
    yield* end(queue)
    expect((yield* failureOf(fiber))._tag).toBe(tag)
    yield* interrupted.await
  })
)
