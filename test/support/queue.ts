import { Context, Effect, Exit, Fiber, Layer, Logger, Scope, Stream } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"

export const A = "https://a.test"
export const B = "https://b.test"

/** A text request to origin A, or to a full URL. */
export const get = (path, options = {}) => Request.text(path.startsWith("/") ? A + path : path, options)

/** A reply with a Cache-Control header. */
export const cached = (body, control = "max-age=60", headers = {}) => ({
  body,
  headers: { "cache-control": control, ...headers }
})

/** A responder whose bodies count up from "1". */
export const counting = (control = "max-age=60", headers = {}) => {
  let count = 0
  return () => cached(String(++count), control, headers)
}

/** A queue for the length of the test, with its log lines and a way to close it early. */
export const openQueue = (options = {}) =>
  Effect.gen(function* () {
    const scope = yield* Effect.acquireRelease(Scope.make(), (it) => Scope.close(it, Exit.void))
    const logs = []
    const logger = Logger.make(({ logLevel, message }) => logs.push(`${logLevel.label} ${message}`))
    const logging = Logger.replace(Logger.defaultLogger, logger)
    const layer = Layer.provide(Volley.layer({ cache: "memory", ...options }), logging)
    const queue = Context.get(yield* Layer.buildWithScope(layer, scope), RequestQueue.RequestQueue)
    return { queue, logs, logging, close: Scope.close(scope, Exit.void) }
  })

/** `openQueue` over a scripted stack. */
export const scripted = (script, options = {}) => {
  const stack = Testing.makeStack(script)
  return Effect.map(openQueue({ stack: stack.layer, ...options }), (opened) => ({
    ...opened,
    sent: stack.sent,
    awaitSent: stack.awaitSent,
    paths: () => stack.sent.map(({ url }) => new URL(url).pathname)
  }))
}

/** Lets every fiber that can run do so. */
export const settle = Effect.promise(() => new Promise((resolve) => setImmediate(resolve)))

/** Forks an effect, and lets it get as far as it can. */
export const start = (effect) => Effect.tap(Effect.fork(effect), settle)

export const atOnce = (effects) => Effect.all(effects, { concurrency: "unbounded" })

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** The error that a fiber ends with. */
export const failureOf = (fiber) => Effect.flip(Fiber.join(fiber))

export const collect = (stream) => Effect.map(Stream.runCollect(stream), Array.from)

/** The queue's events from now on, in an array that grows. */
export const recordEvents = (queue) =>
  Effect.suspend(() => {
    const events = []
    return Effect.as(start(Stream.runForEach(queue.events, (event) => Effect.sync(() => events.push(event)))), events)
  })

/** An Authenticator for origin A whose tokens are "t1", "t2" and so on. `fetch` may delay or replace each. */
export const numberedTokens = (fetch = (token) => Effect.succeed(token)) => {
  const [fetched, refused] = [[], []]
  const authenticator = {
    origins: [A],
    getToken: Effect.suspend(() => fetch(`t${fetched.push(fetched.length + 1)}`)),
    invalidateToken: (token) => Effect.sync(() => refused.push(token))
  }
  return { authenticator, fetched, refused }
}
