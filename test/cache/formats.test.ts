/** What a release stored must open in every later one. Add fixtures for a new version, and never change these. */
import { expect, it } from "@effect/vitest"
import { Effect, TestClock } from "effect"
import { Request } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { hash } from "node:crypto"
import { cpSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { A, get, scripted } from "../support/queue.js"
import { hasRedis, startRedis } from "../support/redis.js"
import { filesIn, root, temporaryFolder } from "../support/system.js"

const fixture = join(root, "test/fixtures/v1")

const expectWhole = (cache) =>
  Effect.gen(function* () {
    yield* TestClock.setTime(Date.UTC(2026, 0, 1, 0, 1))
    const { queue } = yield* scripted({}, { cache })
    expect(yield* queue.response(get("/moved"))).toMatchObject({
      value: "北京",
      url: `${A}/plain`,
      source: "cache",
      headers: { etag: '"1"', "x-many": "a, b", age: "60" },
      // The entry has two, which were for the caller who fetched it.
      setCookies: []
    })
    expect(yield* queue.execute(Request.bytes(`${A}/binary`))).toEqual(Uint8Array.from(Array(256).keys()))
    const requests = [
      ...["ann", "bob"].map((user) => get("/me", { headers: { authorization: `Bearer ${user}` } })),
      ...["de", "fr"].map((language) => get("/greeting", { headers: { "accept-language": language } })),
      get("/search", { method: "POST", cacheKey: "search:q" })
    ]
    expect(yield* Effect.forEach(requests, queue.execute)).toEqual(["ann", "bob", "de", "fr", "found"])
  })

it.scoped("a disk cache of version 1 opens whole", () =>
  Effect.flatMap(temporaryFolder, (directory) => {
    cpSync(fixture, directory, { recursive: true })
    return expectWhole({ directory })
  })
)

it.scoped.skipIf(!hasRedis)("Redis entries of version 1 open whole", () =>
  Effect.gen(function* () {
    const { command, url } = yield* startRedis()
    for (const bytes of filesIn(fixture, ".entry").map((path) => readFileSync(path))) {
      const { asOf, name, partition } = JSON.parse(bytes.toString("utf8", 16, 16 + bytes.readUInt32BE(12)))
      const stem = `volley:v1:{${hash("sha256", name).slice(0, 32)}}`
      yield* command("HSET", `${stem}:name`, "name", name)
      yield* command("ZADD", `${stem}:partitions`, "9999999999", partition)
      yield* command("HSET", `${stem}:entry:${partition}`, "asOf", String(asOf), "data", bytes)
    }
    yield* expectWhole(RedisCache.layer({ url, timeout: "20 seconds" }))
  })
)
