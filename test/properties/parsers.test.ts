import { describe, expect, it } from "@effect/vitest"
import { Effect, FastCheck as fc, Option, TestClock } from "effect"
import { Cache } from "effect-volley"
import { readFileSync, writeFileSync } from "node:fs"
import { keyOf, openCache, plain, responseOf } from "../support/cache.js"
import { get, scripted } from "../support/queue.js"
import { filesIn, temporaryFolder } from "../support/system.js"

const sample = (arbitrary, numRuns = 200) => fc.sample(arbitrary, { seed: 7, numRuns })
const NOW = Date.UTC(2030, 0, 1)

/** For each set of headers, whether a second request at the same moment is answered from the cache. */
const reused = (cases) =>
  Effect.gen(function* () {
    yield* TestClock.setTime(NOW)
    const { queue } = yield* scripted({ "*": ({ url }) => ({ headers: cases[url.split("/").at(-1)] }) })
    const ask = (_, index) => queue.response(get(`/${index}`))
    yield* Effect.forEach(cases, ask)
    return (yield* Effect.forEach(cases, ask)).map(({ source }) => source === "cache")
  })

describe("dates", () => {
  const formats = (at) => {
    const [day, date, month, year, time] = new Date(at).toUTCString().replace(",", "").split(" ")
    const longDay = new Date(at).toLocaleDateString("en", { weekday: "long", timeZone: "UTC" })
    return [
      `${day}, ${date} ${month} ${year} ${time} GMT`,
      `${longDay}, ${date}-${month}-${year.slice(2)} ${time} GMT`,
      `${day} ${month} ${date.replace(/^0/, " ")} ${time} ${year}`
    ]
  }

  it.scoped("mean the same second in all three formats", () =>
    Effect.gen(function* () {
      const moments = sample(fc.integer({ min: 0, max: 1.5e9 }), 60).map((seconds) => NOW + seconds * 1000)
      const cases = moments.flatMap((at) =>
        formats(at).flatMap((expires) => [at - 1000, at].map((sent) => ({ expires, date: formats(sent)[0] })))
      )
      expect(yield* reused(cases)).toEqual(cases.map((_, index) => index % 2 === 0))
    })
  )

  it.scoped("with a character too many are in the past", () =>
    Effect.gen(function* () {
      const spoilt = fc.tuple(
        fc.constantFrom(...formats(NOW + 1e9)),
        fc.integer({ min: 1, max: 22 }),
        fc.constantFrom(..."1x ,-")
      )
      const cases = sample(spoilt).map(([text, at, extra]) => ({ expires: text.slice(0, at) + extra + text.slice(at) }))
      expect(yield* reused(cases)).not.toContain(true)
    })
  )
})

describe("headers", () => {
  const junk = fc.string({
    unit: fc.constantFrom(...'"\\,;= \t*-0a9é', "max-age", "no-cache", "private"),
    maxLength: 12
  })

  it.scoped("Cache-Control means the same in any order and case, and among unknown directives", () =>
    Effect.gen(function* () {
      const unknown = ["public", "x=1", 'y="no-store, max-age=0"', 'z="\\", no-store"', "", "no-transform"]
      const lists = fc
        .subarray([...unknown, "no-store"])
        .chain((some) => fc.shuffledSubarray([...some, "max-age=60"], { minLength: some.length + 1 }))
      const cases = sample(fc.tuple(lists, fc.constantFrom(",", " ,\t"), fc.boolean()))
      const headers = cases.map(([list, comma, upper]) => ({
        "cache-control": upper ? list.join(comma).toUpperCase() : list.join(comma)
      }))
      expect(yield* reused(headers)).toEqual(cases.map(([list]) => !list.includes("no-store")))
    })
  )

  it.scoped("junk never fails a request, nor hides a no-store at the end", () =>
    Effect.gen(function* () {
      const names = ["cache-control", "age", "date", "expires", "vary", "etag", "last-modified", "connection"]
      const cases = sample(fc.record(Object.fromEntries(names.map((name) => [name, junk]))))
      yield* reused(cases)
      const forbidding = cases.map((it) => ({ "cache-control": `max-age=60, ${it["cache-control"]}, no-store` }))
      expect(yield* reused(forbidding)).not.toContain(true)
    })
  )
})

describe("the entry format", () => {
  const text = fc.string({ unit: "binary" })
  const responses = fc
    .tuple(
      fc.uint8Array(),
      fc.record({ headers: fc.dictionary(fc.string(), text), setCookies: fc.array(text), variant: text })
    )
    .map(([body, changes]) => responseOf(body, changes))
  const entries = fc.record({
    responses: fc.array(responses, { maxLength: 3 }),
    asOf: fc.maxSafeNat(),
    usefulUntil: fc.maxSafeNat()
  })

  it.scoped("gives back any entry, and nothing once any one byte has changed or the end is missing", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      const cache = yield* openCache(Cache.layerDisk({ directory }))
      for (const [name, entry, at, mask, cuts] of sample(
        fc.tuple(text, entries, fc.nat(), fc.integer({ min: 1, max: 255 }), fc.boolean())
      )) {
        yield* cache.set(keyOf(name), entry)
        expect(plain(Option.getOrThrow(yield* cache.get(keyOf(name))))).toEqual(plain(entry))
        const [file] = filesIn(directory, ".entry")
        const bytes = readFileSync(file)
        bytes[at % bytes.length] ^= mask
        writeFileSync(file, cuts ? bytes.subarray(0, at % bytes.length) : bytes)
        expect(yield* cache.get(keyOf(name))).toEqual(Option.none())
      }
    })
  )
})
