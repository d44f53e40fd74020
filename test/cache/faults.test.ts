import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Option, TestClock } from "effect"
import { Cache } from "effect-volley"
import { bodyAt, entryOf, keyOf, openCache, storeWith } from "../support/cache.js"
import { A, counting, get, scripted, start, times } from "../support/queue.js"

const failing = () => Effect.fail(new Cache.CacheError({ message: "out of order" }))

describe("a store that fails", () => {
  it.scoped.each([
    ["with an error", failing],
    ["with a defect", () => Effect.die(new Error("out of order"))],
    ["by throwing", () => JSON.parse("out of order")]
  ])("%s is a miss and one warning", ([, operation]) =>
    Effect.gen(function* () {
      const { layer } = yield* storeWith(() => ({ get: operation, set: operation, remove: operation }))
      const { logs, queue } = yield* scripted({ "/x": counting() }, { cache: layer })
      const run = Effect.zipLeft(queue.execute(get("/x")), queue.awaitIdle)
      expect(yield* Effect.all([run, run, queue.clearCache, run])).toEqual(["1", "2", undefined, "3"])
      expect(logs).toEqual([expect.stringMatching(/^WARN The cache failed.*out of order/)])
    })
  )

  it.scoped("to remove an entry still does not serve it", () =>
    Effect.gen(function* () {
      const { layer } = yield* storeWith(() => ({ remove: failing }))
      const { queue } = yield* scripted({ "/x": counting() }, { cache: layer })
      yield* queue.execute(get("/x"))
      yield* queue.invalidate(`${A}/x`)
      yield* TestClock.adjust(1)
      expect(yield* Effect.all(times(2, () => queue.execute(get("/x"))))).toEqual(["2", "2"])
    })
  )
})

describe("a store that gives back something else", () => {
  const withResponse = (change) => (entry) =>
    Option.some({ ...entry, responses: [{ ...entry.responses[0], ...change }] })
  const damages = [
    (entry) => Option.some(JSON.parse(JSON.stringify(entry))),
    (entry) => Option.some(JSON.stringify(entry)),
    (entry) => entry,
    () => Option.some(null),
    (entry) => Option.some({ ...entry, responses: [null] }),
    withResponse({ status: "200" }),
    withResponse({ requestedAt: undefined }),
    withResponse({ receivedAt: "1970-01-01" }),
    withResponse({ setCookies: undefined }),
    withResponse({ headers: new Map() }),
    withResponse({ headers: { "cache-control": ["max-age=60"] } })
  ]
  const ways = {
    get: (get) => ({ get }),
    peek: (get) => ({ peek: (key) => Effect.runSync(get(key)) })
  }

  it.scoped.each(damages.flatMap((damage) => Object.keys(ways).map((way) => [way, damage])))(
    "from %s is a miss and one warning (%#)",
    ([way, damage]) =>
      Effect.gen(function* () {
        const { layer } = yield* storeWith((memory) =>
          ways[way]((key) => Effect.map(memory.get(key), Option.match({ onNone: Option.none, onSome: damage })))
        )
        const { logs, queue } = yield* scripted({ "/x": counting() }, { cache: layer })
        const run = Effect.zipLeft(queue.execute(get("/x")), queue.awaitIdle)
        expect(yield* Effect.all([run, run, queue.invalidate(`${A}/x`), run])).toEqual(["1", "2", undefined, "3"])
        expect(logs).toEqual([expect.stringMatching(/^WARN The cache failed.*the store/)])
      })
  )
})

describe("a store that is slow", () => {
  it.scoped("to write delays no caller, and an invalidation still comes after the write", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const { layer, memory: store } = yield* storeWith((it) => ({
        set: (key, entry) => hold.whenOpen(it.set(key, entry))
      }))
      const { queue } = yield* scripted({ "/x": counting() }, { cache: layer })
      expect(yield* Effect.all(times(2, () => queue.execute(get("/x"))))).toEqual(["1", "1"])
      const invalidating = yield* start(queue.invalidate(`${A}/x`))
      yield* hold.open
      yield* Fiber.join(invalidating)
      expect(yield* bodyAt(store, keyOf(`${A}/x`))).toBeUndefined()
    })
  )

  it.scoped("to read does not bring back what was invalidated meanwhile", () =>
    Effect.gen(function* () {
      const [hold, holds] = [yield* Effect.makeLatch(), []]
      const { layer } = yield* storeWith((it) => ({
        get: (key) => Effect.zipLeft(it.get(key), holds.pop() ?? Effect.void)
      }))
      const { queue } = yield* scripted({ "/x": counting() }, { cache: Cache.layerTiered(layer, { maxLag: 10 }) })
      yield* queue.execute(get("/x"))
      yield* TestClock.adjust(10)
      holds.push(hold)
      const reading = yield* start(queue.execute(get("/x")))
      yield* queue.invalidate(`${A}/x`)
      yield* hold.open
      expect([yield* Fiber.join(reading), yield* queue.execute(get("/x"))]).toEqual(["2", "2"])
    })
  )
})

describe("memory", () => {
  it.scoped("drops what was used least recently", () =>
    Effect.gen(function* () {
      const cache = yield* openCache(Cache.layerMemory({ maxBytes: 25_000 }))
      const put = (name) => cache.set(keyOf(name), entryOf(name.repeat(10_000)))
      yield* Effect.all([put("a"), put("b"), cache.get(keyOf("a")), put("c")])
      const left = yield* Effect.forEach([..."abc"], (name) => bodyAt(cache, keyOf(name)))
      expect(left.map((body) => body?.[0])).toEqual(["a", undefined, "c"])
    })
  )

  it.scoped("as a tier lags behind the store below by five seconds at most", () =>
    Effect.gen(function* () {
      const { layer, memory: store } = yield* storeWith(() => ({}))
      const tiered = yield* openCache(Cache.layerTiered(layer))
      yield* tiered.set(keyOf("x"), entryOf("mine"))
      yield* store.set(keyOf("x"), entryOf("theirs"))
      yield* TestClock.adjust(4999)
      expect(yield* bodyAt(tiered, keyOf("x"))).toBe("mine")
      yield* TestClock.adjust(1)
      expect(yield* bodyAt(tiered, keyOf("x"))).toBe("theirs")
    })
  )
})

it.scoped.each([
  ["removal", (cache, key) => cache.remove({ _tag: "Key", key }), undefined],
  ["write", (cache, key) => cache.set(key, entryOf("new", 2)), "new"]
])("the memory tier does not keep a read that a %s overtook", ([, change, body]) =>
  Effect.gen(function* () {
    const [latch, key] = [yield* Effect.makeLatch(), keyOf("name")]
    const { layer, memory } = yield* storeWith(({ get }) => ({ get: (it) => Effect.zipLeft(get(it), latch) }))
    const cache = yield* openCache(Cache.layerTiered(layer))
    yield* memory.set(key, entryOf("old"))
    const read = yield* start(bodyAt(cache, key))
    yield* Effect.zipRight(change(cache, key), latch.open)
    expect([yield* Fiber.join(read), yield* bodyAt(cache, key)]).toEqual(["old", body])
  })
)
