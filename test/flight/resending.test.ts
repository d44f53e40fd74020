import { describe, expect, it } from "@effect/vitest"
import { HttpBody } from "@effect/platform"
import { Effect, Fiber, Layer, Stream, TestClock } from "effect"
import { HttpStack, Request, RetryPolicy } from "effect-volley"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { Readable } from "node:stream"
import { A, B, cached, collect, get, numberedTokens, openQueue, scripted, settle, start } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const STALE_AT_ONCE = "max-age=0, stale-while-revalidate=600"
const seeOther = { status: 303, headers: { location: `${B}/thanks` } }
const order = (options) => Request.json(`${A}/order`, { method: "POST", ...options })

describe("a write is not sent again", () => {
  it.scoped("when its parser refuses the stored page that it is sent on to", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted({ "/order": seeOther, "/thanks": [cached("<p>"), cached("1")] })
      yield* queue.execute(get(`${B}/thanks`))
      expect([yield* queue.execute(order()), paths()]).toEqual([1, ["/thanks", "/order", "/thanks"]])
    })
  )

  it.scoped("when the page that it is sent on to is refreshed", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted({
        "/order": seeOther,
        "/thanks": [cached("1", STALE_AT_ONCE), cached("2")]
      })
      yield* queue.execute(get(`${B}/thanks`))
      const values = (yield* collect(queue.stream(order()))).map(({ value }) => value)
      expect([values, paths()]).toEqual([
        [1, 2],
        ["/thanks", "/order", "/thanks"]
      ])
    })
  )

  it.scoped("when its parser refuses the stale response that is served for its failure", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": [{ body: "<p>" }, { fail: "reset" }] }, { staleIfError: "1 day" })
      yield* queue.execute(get("/order", { method: "POST", cacheKey: "order" }))
      expect([(yield* Effect.flip(queue.execute(order({ cacheKey: "order" }))))._tag, sent.length]).toEqual([
        "ParseError",
        2
      ])
    })
  )

  it.scoped("when its cookies change while its refresh is awaited", () =>
    Effect.gen(function* () {
      let cookie = "session=1"
      const cookies = { getCookieString: () => cookie, setCookie: () => {} }
      const { queue, sent } = yield* scripted({ "*": [cached("1", STALE_AT_ONCE), cached("2")] }, { cookies })
      yield* queue.execute(order({ cacheKey: "order" }))
      const renewSession = Effect.map(settle, () => (cookie = "session=2"))
      const responses = yield* collect(Stream.tap(queue.stream(order({ cacheKey: "order" })), () => renewSession))
      expect([responses.map(({ value }) => value), sent.length]).toEqual([[1, 2], 2])
    })
  )

  it.scoped("when the token changes while its refresh is awaited", () =>
    Effect.gen(function* () {
      const script = { "/order": [cached("1", STALE_AT_ONCE), cached("2")], "/admin": [{ status: 401 }, {}, {}] }
      const { paths, queue } = yield* scripted(script, { authenticator: numberedTokens().authenticator })
      yield* queue.execute(order({ cacheKey: "order" }))
      const renewToken = Effect.zipRight(settle, queue.execute(get("/admin")))
      const responses = yield* collect(Stream.tap(queue.stream(order({ cacheKey: "order" })), () => renewToken))
      expect(responses.map(({ value }) => value)).toEqual([1, 2])
      expect(paths().filter((path) => path === "/order")).toHaveLength(2)
    })
  )

  it.scoped("when it fails behind a stored redirect", () =>
    Effect.gen(function* () {
      const movedTo = (location) => ({ status: 308, headers: { location, "cache-control": "max-age=60" } })
      const script = {
        "/order": [movedTo(`${B}/one`), movedTo(`${B}/two`)],
        "/one": [{ json: 1 }, { status: 500 }],
        "*": {}
      }
      const { paths, queue } = yield* scripted(script)
      yield* queue.execute(order({ cacheKey: "order" }))
      expect((yield* Effect.flip(queue.execute(order({ cacheKey: "order" }))))._tag).toBe("ServerError")
      expect(paths()).toEqual(["/order", "/one", "/one"])
    })
  )

  it.scoped("after a 401, if its body was a stream", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted(
        { "*": [{ status: 401 }, {}] },
        { authenticator: numberedTokens().authenticator }
      )
      const body = HttpBody.stream(Stream.encodeText(Stream.make("once")))
      const error = yield* Effect.flip(queue.execute(get("/", { method: "POST", body })))
      expect([error._tag, sent.length]).toEqual(["AuthFailureError", 1])
    })
  )
})

it.scoped("a write whose refresh was refused for its token is sent with the next, however slow its consumer", () =>
  Effect.gen(function* () {
    const script = { "*": [cached("1", STALE_AT_ONCE), { status: 401 }, cached("2")] }
    const { queue } = yield* scripted(script, { authenticator: numberedTokens().authenticator })
    yield* queue.execute(order({ cacheKey: "order" }))
    const responses = yield* collect(Stream.tap(queue.stream(order({ cacheKey: "order" })), () => settle))
    expect(responses.map(({ value }) => value)).toEqual([1, 2])
  })
)

describe("a download that breaks off", () => {
  async function* breakingOff(text) {
    yield Buffer.from(text)
    throw new Error("reset")
  }

  /** Downloads from a stack that gives these replies in turn. */
  const download = (request, ...replies) =>
    Effect.flatMap(temporaryFolder, (folder) => downloadTo(folder, request, replies))

  const downloadTo = (folder, request, replies) =>
    Effect.gen(function* () {
      const sent = []
      const send = ({ headers, method }) => {
        sent.push(`${method} ${headers.range ?? "all"}`)
        return Effect.succeed(replies[sent.length - 1])
      }
      const stack = Layer.succeed(HttpStack.HttpStack, { send })
      const { queue } = yield* openQueue({ stack, retry: RetryPolicy.make({ maxRetries: 1 }) })
      const path = join(folder, "file")
      const ending = yield* Effect.match(queue.download(request, path), {
        onFailure: (error) => error._tag,
        onSuccess: () => readFileSync(path, "utf8")
      })
      return [ending, sent]
    })

  const modified = (year) => ({
    date: "Sat, 01 Jan 2030 00:00:00 GMT",
    "last-modified": new Date(Date.UTC(year, 0)).toUTCString(),
    "accept-ranges": "bytes"
  })
  const firstHalf = () => ({
    status: 200,
    headers: { ...modified(2020), "content-length": "6" },
    body: Readable.from(breakingOff("old"))
  })
  const secondHalf = (year, text) => ({
    status: 206,
    headers: { ...modified(year), "content-range": "bytes 3-5/6" },
    body: Buffer.from(text)
  })
  const whole = { status: 200, headers: modified(2021), body: Buffer.from("newnew") }

  it.scopedLive("is not sent again if it is a POST", () =>
    Effect.gen(function* () {
      expect(yield* download(order(), firstHalf(), whole)).toEqual(["NetworkError", ["POST all"]])
    })
  )

  it.scopedLive("resumes at the page that a POST was sent on to", () =>
    Effect.gen(function* () {
      const ending = yield* download(order(), { ...seeOther, body: Buffer.of() }, firstHalf(), secondHalf(2020, "old"))
      expect(ending).toEqual(["oldold", ["POST all", "GET all", "GET bytes=3-"]])
    })
  )

  describe("and is taken up by a later POST", () => {
    const redirect = { ...seeOther, body: Buffer.of() }
    const downloadAgain = (...replies) =>
      Effect.gen(function* () {
        const folder = yield* temporaryFolder
        yield* downloadTo(folder, order({ retry: RetryPolicy.none }), [redirect, firstHalf()])
        return yield* downloadTo(folder, order(), replies)
      })

    it.scopedLive("asks for the bytes that are missing by then", () =>
      Effect.gen(function* () {
        const oneByte = { ...secondHalf(2020, ""), body: Readable.from(breakingOff("o")) }
        const rest = {
          status: 206,
          headers: { ...modified(2020), "content-range": "bytes 4-5/6" },
          body: Buffer.from("ld")
        }
        expect(yield* downloadAgain(redirect, oneByte, rest)).toEqual([
          "oldold",
          ["POST bytes=3-", "GET bytes=3-", "GET bytes=4-"]
        ])
      })
    )

    it.scopedLive("does not send that POST again for a piece that does not fit", () =>
      Effect.gen(function* () {
        expect(yield* downloadAgain(secondHalf(2021, "new"), whole)).toEqual(["NetworkError", ["POST bytes=3-"]])
      })
    )
  })

  it.scopedLive("starts again if the rest has another Last-Modified", () =>
    Effect.gen(function* () {
      const ending = yield* download(get("/"), firstHalf(), secondHalf(2021, "new"), whole)
      expect(ending).toEqual(["newnew", ["GET all", "GET bytes=3-", "GET all"]])
    })
  )
})

it.scoped("a refresh that was queued under a refused token is sent with the next, though its text is the same", () =>
  Effect.gen(function* () {
    const script = { "/feed": [cached("old", STALE_AT_ONCE), cached("new")], "/admin": { status: 401, delay: 500 } }
    const authenticator = { origins: [A], getToken: Effect.succeed("token") }
    const { queue } = yield* scripted(script, { authenticator, concurrency: 1 })
    yield* queue.execute(get("/feed"))
    yield* start(Effect.exit(queue.execute(get("/admin"))))
    const values = yield* start(collect(queue.stream(get("/feed"))))
    yield* TestClock.adjust(5000)
    expect((yield* Fiber.join(values)).map(({ value }) => value)).toEqual(["old", "new"])
  })
)

it.scoped("a stored body obeys the maxBodyBytes of the request that finds it", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": cached("12345") })
    yield* queue.execute(get("/"))
    const error = yield* Effect.flip(queue.execute(get("/", { maxBodyBytes: 4 })))
    expect([error._tag, error.limit, sent.length]).toEqual(["LimitError", "maxBodyBytes", 1])
  })
)
