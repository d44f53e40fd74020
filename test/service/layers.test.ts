import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer, Stream } from "effect"
import { Cache, Network, Request, RequestQueue, RetryPolicy, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { A, B, cached, collect, get, openQueue, scripted } from "../support/queue.js"

const Name = Context.GenericTag("Name")
const echo = () => Testing.makeStack({ "*": ({ headers, url }) => ({ body: `${url} ${headers.authorization}` }) })

describe("Volley.make", () => {
  it.scoped("gives queues with options of their own, which close with their scope", () =>
    Effect.gen(function* () {
      const options = { stack: echo().layer, cache: "none" }
      const make = (baseUrl, authorization) => Volley.make({ ...options, baseUrl, headers: { authorization } })
      const me = (queue) => queue.execute(Request.text("/me"))
      const first = yield* make(A, "a")
      const ended = yield* Effect.scoped(
        Effect.gen(function* () {
          const second = yield* make(B, "b")
          expect([yield* me(first), yield* me(second)]).toEqual([`${A}/me a`, `${B}/me b`])
          return second
        })
      )
      expect((yield* Effect.flip(me(ended)))._tag).toBe("CancelledError")
      expect(yield* me(first)).toBe(`${A}/me a`)
      expect((yield* Effect.flip(Volley.make({ ...options, concurrency: 0 })))._tag).toBe("InvalidRequestError")
    })
  )

  it.scoped("gives pages, body and cacheEntries too", () =>
    Effect.gen(function* () {
      const script = { "/1": cached("1", "max-age=60", { link: "</2>; rel=next" }), "/2": { body: "2" } }
      const queue = yield* Volley.make({ stack: Testing.makeStack(script).layer, cache: "memory" })
      expect(yield* collect(queue.pages(get("/1")))).toMatchObject([{ value: "1" }, { value: "2" }])
      expect(String(Buffer.concat(yield* collect(queue.body(get("/2")))))).toBe("2")
      expect(yield* collect(queue.cacheEntries)).toMatchObject([{ url: `${A}/1` }])
    })
  )
})

describe("the options", () => {
  it.scoped("may need services, which the layer is given and its callers are not", () =>
    Effect.gen(function* () {
      const seen = []
      const see = (who) => Effect.map(Name, (name) => seen.push(`${who} ${name}`))
      const network = Layer.effect(
        Network.Network,
        Effect.map(Effect.zipRight(see("network"), Network.Network), (inner) => ({ perform: inner.perform }))
      )
      const stack = Testing.makeStack({ "*": [{ status: 401 }, {}] })
      const options = {
        stack: stack.layer,
        cache: Layer.provide(Cache.layerMemory(), Layer.effectDiscard(see("cache"))),
        network: Layer.provide(network, Network.layer),
        authenticator: { origins: [A], getToken: Name, invalidateToken: () => see("invalidateToken") },
        intercept: (request, next) => Effect.zipRight(see("intercept"), next(request))
      }
      const queue = yield* Effect.provideService(Volley.make(options), Name, "ann")
      yield* queue.execute(get("/x"))
      expect(stack.sent[1].headers.authorization).toBe("Bearer ann")
      expect(new Set(seen)).toEqual(new Set(["cache ann", "network ann", "intercept ann", "invalidateToken ann"]))
    })
  )

  it.effect("may share one network layer between queues that have different stacks", () =>
    Effect.gen(function* () {
      const network = Layer.provide(Layer.effect(Network.Network, Network.Network), Network.layer)
      const over = (body) => Volley.layer({ network, stack: Testing.makeStack({ "*": { body } }).layer, cache: "none" })
      const ask = RequestQueue.execute(get("/x"))
      const layers = Layer.merge(Layer.provide(Layer.effect(Name, ask), over("first")), over("second"))
      expect(yield* Effect.provide(Effect.all([Name, ask]), layers)).toEqual(["first", "second"])
    })
  )

  it.scoped("take only a layer as the network", () =>
    Effect.map(Effect.flip(openQueue({ network: {} })), ({ message }) =>
      expect(message).toContain("network must be a layer")
    )
  )
})

it.scoped("subscribe misses no event, and its stream ends after the last once its scope has closed", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": cached("ok") })
    yield* queue.execute(get("/x"))
    const listener = yield* Effect.gen(function* () {
      const events = yield* RequestQueue.subscribe
      const fiber = yield* Effect.fork(collect(Stream.filter(events, ({ _tag }) => _tag === "Finished")))
      for (let count = 0; count < 100; count++) yield* queue.execute(get("/x"))
      return fiber
    }).pipe(Effect.scoped, Effect.provideService(RequestQueue.RequestQueue, queue))
    yield* queue.execute(get("/x"))
    expect(yield* Fiber.join(listener)).toHaveLength(100)
  })
)

describe("an error's message", () => {
  const options = { baseUrl: "https://u:SECRET@a.test/v2?key=SECRET", retry: RetryPolicy.none }
  const messageOf = (script) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted(script, options)
      const error = yield* Effect.flip(queue.execute(Request.json("/x", { urlParams: { q: "SECRET" } })))
      expect(JSON.stringify(error)).not.toContain("SECRET")
      return error.message
    })

  it.scoped.each([[{ status: 404 }], [{ fail: "reset" }], [{ body: "{" }]])(
    "names the whole URL under a base, without its secrets (%#)",
    ([reply]) =>
      Effect.map(messageOf({ "*": reply }), (message) =>
        expect(message).toContain(`GET ${A}/v2/x?key=REDACTED&q=REDACTED: `)
      )
  )

  it.scoped("names where a redirect led", () =>
    Effect.map(messageOf({ "*": [{ status: 302, headers: { location: `${B}/y?k=SECRET` } }, { status: 404 }] }), (it) =>
      expect(it).toContain(`404 Not Found after a redirect to ${B}/y?k=REDACTED;`)
    )
  )

  const problem = "application/problem+json; charset=utf-8"

  it.scoped.each([
    [problem, '{"title":"Out of stock","detail":"SECRET"}', 'Conflict ("Out of stock");'],
    [problem, '{"title":" two\\r\\nlines\\u001b\\u2028 "}', 'Conflict ("two lines");'],
    [problem, JSON.stringify({ title: "😀".repeat(500) }), `Conflict ("${"😀".repeat(120)}…");`],
    [problem, '{"title":7}', "Conflict;"],
    [problem, "null", "Conflict;"],
    [problem, "{", "Conflict;"],
    ["application/json", '{"title":"A book"}', "Conflict;"]
  ])("has the title of a problem, short and on one line (%#)", ([type, body, text]) =>
    Effect.map(messageOf({ "*": { status: 409, headers: { "content-type": type }, body } }), (message) =>
      expect(message).toContain(text)
    )
  )
})
