import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Cache } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { bodyAt, entryOf, keyOf, openCache, plain, responseOf } from "../support/cache.js"
import { atOnce, times } from "../support/queue.js"
import { hasRedis, startRedis } from "../support/redis.js"
import { temporaryFolder } from "../support/system.js"

const LIMIT = 1_000_000

const disk = Effect.map(temporaryFolder, (directory) => Cache.layerDisk({ directory, maxBytes: LIMIT }))
const redis = Effect.map(Effect.suspend(startRedis), ({ url }) =>
  RedisCache.layer({ url, maxEntryBytes: LIMIT, timeout: "20 seconds" })
)
const tiered = (below) => Effect.map(below, (layer) => Cache.layerTiered(layer, { memoryBytes: LIMIT }))

const stores = {
  none: Effect.succeed(Cache.layerNone),
  memory: Effect.succeed(Cache.layerMemory({ maxBytes: LIMIT })),
  disk,
  "memory over disk": tiered(disk),
  Redis: redis,
  "memory over Redis": tiered(redis)
}

for (const [name, layer] of Object.entries(stores)) {
  const open = Effect.flatMap(layer, openCache)
  // Any store may decline any entry, and this one declines them all.
  const kept = (value) => (name === "none" ? undefined : value)
  const bodies = (cache, keys) => Effect.forEach(keys, (key) => bodyAt(cache, key))

  describe.skipIf(name.includes("Redis") && !hasRedis)(`the Cache contract on ${name}`, () => {
    it.scoped("gives back every field and byte, under any name", () =>
      Effect.gen(function* () {
        const cache = yield* open
        const headers = { etag: '"é"', "x-list": "a, b", constructor: "x" }
        const responses = [
          responseOf(times(256, Number), { headers, setCookies: ["a=1", "b=2"], variant: "v", invalidated: true }),
          responseOf("", { status: 404, statusText: "", headOnly: true }),
          responseOf(Buffer.alloc(100_000, "large"))
        ]
        const entry = { responses, asOf: 5, usefulUntil: 2 ** 50 }
        for (const key of ["", "../../up", "北京 {*}\0\n", "x".repeat(20_000)].map((it) => keyOf(it, "p-_"))) {
          expect(yield* cache.get(key)).toEqual(Option.none())
          yield* cache.set(key, entry)
          expect(Option.getOrUndefined(Option.map(yield* cache.get(key), plain))).toEqual(kept(plain(entry)))
          expect((yield* cache.keys(key.name))[0]).toEqual(kept(key))
        }
      })
    )

    it.scoped("replaces an entry, and keeps no older one when it declines", () =>
      Effect.gen(function* () {
        const cache = yield* open
        yield* cache.set(keyOf("x"), entryOf("old", 1))
        yield* cache.set(keyOf("x"), entryOf("new", 2))
        expect(yield* bodyAt(cache, keyOf("x"))).toBe(kept("new"))
        yield* cache.set(keyOf("x"), entryOf(Buffer.alloc(2 * LIMIT), 3))
        expect(yield* bodyAt(cache, keyOf("x"))).toBeUndefined()
      })
    )

    it.scoped("removes a key, a name, a prefix or everything, and nothing else", () =>
      Effect.gen(function* () {
        const cache = yield* open
        const keys = [keyOf("a/1"), keyOf("a/1", "p"), keyOf("a/1", "q"), keyOf("a/12"), keyOf("A/1"), keyOf("b/a/")]
        for (const [index, key] of keys.entries()) yield* cache.set(key, entryOf(String(index)))
        for (const [selection, left] of [
          [{ _tag: "Name", name: "absent" }, "012345"],
          [{ _tag: "Prefix", prefix: "*" }, "012345"],
          [{ _tag: "Key", key: keys[1] }, "02345"],
          [{ _tag: "Name", name: "a/1" }, "345"],
          [{ _tag: "Prefix", prefix: "a/" }, "45"],
          [{ _tag: "Prefix", prefix: "" }, ""]
        ]) {
          yield* cache.remove(selection)
          expect((yield* bodies(cache, keys)).join("")).toBe(kept(left) ?? "")
        }
        yield* cache.set(keys[0], entryOf("again"))
        expect(yield* bodyAt(cache, keys[0])).toBe(kept("again"))
      })
    )

    it.scoped("lists and removes hundreds of partitions of one name", () =>
      Effect.gen(function* () {
        const cache = yield* open
        const keys = times(600, (index) => keyOf("me", `user${index}`))
        yield* atOnce(keys.map((key) => cache.set(key, entryOf(key.partition))))
        const listed = (yield* cache.keys("me")).map(({ partition }) => partition).sort()
        expect(listed).toEqual(kept(keys.map(({ partition }) => partition).sort()) ?? [])
        yield* cache.remove({ _tag: "Name", name: "me" })
        expect((yield* bodies(cache, keys)).join("")).toBe("")
      })
    )

    it.scoped("shows whole entries only, while writers race", () =>
      Effect.gen(function* () {
        const cache = yield* open
        const versions = times(10, (digit) => String(digit).repeat(30_000))
        yield* cache.set(keyOf("x"), entryOf(versions[0]))
        const read = bodyAt(cache, keyOf("x"))
        const seen = yield* atOnce(versions.map((it) => Effect.zipRight(cache.set(keyOf("x"), entryOf(it)), read)))
        expect(seen.filter((body) => !versions.map(kept).includes(body))).toEqual([])
      })
    )
  })
}
