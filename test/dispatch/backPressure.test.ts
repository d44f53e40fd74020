/** The waiting room's bounds, which have to hold when each item seems to have a line of its own. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { batchOn, range } from "../support/batch.js"
import { A, atOnce, B, get } from "../support/queue.js"
import { play, START } from "../support/simulation.js"
import { nameOf } from "../support/trouble.js"

const URLS = {
  "paths with ids": (id) => `${A}/users/${id}`,
  "paths with names": (id) => `${A}/users/${nameOf(id)}`,
  "many origins": (id) => `https://${nameOf(id)}.test/`
}

describe.each(Object.entries(URLS))("a batch over %s", (_, urlOf) => {
  const request = (id) => get(urlOf(id))

  it.live("sends only so many ahead of a callback that is stuck", () =>
    play({ "*": {} }, function* ({ queue, sent }) {
      let read = 0
      const items = function* () {
        for (;;) yield read++
      }
      let release
      const stuck = new Promise((resolve) => (release = resolve))
      const batch = yield* Effect.fork(batchOn(queue, items(), { request, onResponse: () => stuck }))
      yield* Effect.sleep(10_000)
      expect(sent.length).toBeLessThanOrEqual(256)
      expect(read).toBeLessThanOrEqual(512)
      release()
      yield* Fiber.interrupt(batch)
    })
  )

  it.live("does not keep a call waiting behind its items", () =>
    play({ "*": { delay: 100 } }, function* ({ ending, now, queue }) {
      const batch = yield* Effect.fork(batchOn(queue, range(3000), { request }))
      yield* Effect.sleep(250)
      expect(yield* ending("/me")).toBe("ok")
      expect(now()).toBeLessThanOrEqual(1000)
      yield* Fiber.interrupt(batch)
    })
  )

  it.live("shares maxPending with another batch", () =>
    play(
      { "*": { delay: 100 } },
      function* ({ queue }) {
        const summaries = yield* atOnce([0, 1].map(() => batchOn(queue, range(150), { request })))
        expect(summaries.map(({ succeeded }) => succeeded)).toEqual([150, 150])
      },
      { maxPending: 40 }
    )
  )
})

it.live("a batch's probes stay under maxPending", () => {
  const request = (id) => get(`https://${nameOf(id % 10)}.test/${id}`)
  const body = function* ({ queue }) {
    expect((yield* batchOn(queue, range(600), { request })).failed).toBe(0)
  }
  return play({ "*": ({ at }) => ({ delay: 10, status: at - START < 30_000 ? 502 : 200 }) }, body, { maxPending: 100 })
})

it.live("a batch that is held leaves another room for more than one item", () => {
  const script = { [`${A}/*`]: { status: 429, headers: { "retry-after": "40" } }, "*": { delay: 100 } }
  const body = function* ({ now, queue }) {
    const held = yield* Effect.fork(batchOn(queue, range(500), { request: (id) => get(`/${id}`) }))
    yield* Effect.sleep(1000)
    yield* batchOn(queue, range(64), { request: (id) => get(`${B}/${id}`) })
    expect(now()).toBeLessThanOrEqual(1500)
    yield* Fiber.interrupt(held)
  }
  return play(script, body, { maxPending: 64 })
})

it.live("added requests of many users for one URL do not keep a call waiting", () =>
  play({ "*": { delay: 100 } }, function* ({ ending, now, queue }) {
    for (const id of range(6000))
      yield* queue.add(get("/me", { headers: { authorization: `t${id}` } }), { onError: () => {} })
    yield* Effect.sleep(250)
    expect([yield* ending("/other"), now()]).toEqual(["ok", expect.toSatisfy((millis) => millis < 15_000)])
    yield* queue.cancelWhere(() => true)
  })
)

it.live.each(["8", "30"])("added requests for a route that is held for %s s delay none for another", (wait) => {
  const script = { "/search/*": { status: 429, headers: { "retry-after": wait } }, "*": { delay: 10 } }
  return play(script, function* ({ queue }) {
    let done = 0
    const listeners = { onResponse: () => void done++, onError: () => {} }
    for (const id of range(400)) yield* queue.add(get(`/search/${id}`), listeners)
    for (const id of range(50)) yield* queue.add(get(`/items/${id}`), listeners)
    yield* Effect.sleep(5000)
    expect(done).toBe(50)
    yield* queue.cancelWhere(() => true)
  })
})
