/**
 * Runs one job through `RequestQueue.forEach` or through a `Client`'s.
 *
 * The job is a generator. It yields what its tools give, which is an Effect for the one and a promise for the other.
 */
import { Effect } from "effect"
import { Client, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { AsyncLocalStorage } from "node:async_hooks"

const asEffect = (code) =>
  Effect.suspend(() => {
    const generator = code()
    const resume = (method) => (input) =>
      Effect.flatMap(Effect.try({ try: () => generator[method](input), catch: (error) => error }), ({ done, value }) =>
        done
          ? Effect.succeed(value)
          : Effect.matchEffect(value, { onSuccess: resume("next"), onFailure: resume("throw") })
      )
    return resume("next")(undefined)
  })

const asPromise = async (code) => {
  const generator = code()
  let next = generator.next()
  while (!next.done) {
    next = await next.value.then(
      (value) => generator.next(value),
      (error) => generator.throw(error)
    )
  }
  return next.value
}

const throughEffect = (items, job, options, queueOptions) => {
  const toolsOf = ({ emit, step }) => ({
    emit,
    step: (name, code, reconcile) => step(name, asEffect(code), { reconcile: reconcile && asEffect(reconcile) }),
    send: RequestQueue.execute,
    wait: (effect) => effect,
    all: (effects) => Effect.all(effects, { concurrency: "unbounded" })
  })
  const running = RequestQueue.forEach(items, (item, steps) => asEffect(() => job(item, toolsOf(steps))), options)
  return Effect.provide(running, Volley.layer(queueOptions))
}

/** A test's fiber that an item has woken runs with that item's stores, which a Client would take for its caller's. */
const outsideAnyItem = AsyncLocalStorage.snapshot()

const throughClient = (items, job, options, queueOptions) =>
  Effect.suspend(() => {
    const client = Client.make(queueOptions)
    const toolsOf = ({ emit, step }) => ({
      emit,
      step: (name, code, reconcile) =>
        step(name, () => asPromise(code), { reconcile: reconcile && (() => asPromise(reconcile)) }),
      send: client.execute,
      wait: (effect) => Effect.runPromise(effect),
      all: (promises) => Promise.all(promises)
    })
    const run = (signal) =>
      client.forEach(items, (item, steps) => asPromise(() => job(item, toolsOf(steps))), { ...options, signal })
    return Effect.ensuring(
      Effect.tryPromise({ try: (signal) => outsideAnyItem(run, signal), catch: (error) => error }),
      Effect.promise(client.close)
    )
  })

/** One run on a new queue. Gives the paths that it sent, its items' errors, and how it ended. */
const runnerOf =
  (through) =>
  (items, job, options = {}, script = { "*": {} }, queueOptions = {}) =>
    Effect.gen(function* () {
      const stack = Testing.makeStack(script)
      const errors = []
      const onError = (error) => void errors.push(error)
      const queue = { cache: "none", stack: stack.layer, ...queueOptions }
      const ending = yield* Effect.merge(through(items, job, { onError, ...options }, queue))
      return { ending, errors, sent: stack.sent.map(({ url }) => new URL(url).pathname) }
    })

export const runners = [
  ["Effect", runnerOf(throughEffect)],
  ["a Client", runnerOf(throughClient)]
]
