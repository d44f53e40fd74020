import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Redacted, Stream } from "effect"
import { Authenticator } from "effect-volley"
import { A, atOnce, B, cached, get, scripted, times } from "../support/queue.js"

const redirect = (location, status = 302, headers = {}) => ({ status, headers: { location, ...headers } })

describe("redirects", () => {
  it.scoped("are cached hop by hop, each under its own headers", () =>
    Effect.gen(function* () {
      const lasting = redirect("/passing", 301, { "cache-control": "max-age=60" })
      const { paths, queue } = yield* scripted({
        "/lasting": lasting,
        "/passing": redirect("/end"),
        "/end": cached("ok")
      })
      yield* Effect.forEach(["/lasting", "/lasting", "/end"], (path) => queue.execute(get(path)))
      expect(paths()).toEqual(["/lasting", "/passing", "/end", "/passing"])
    })
  )

  it.scoped("never send a stream body twice", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": redirect("/y", 307) })
      const body = HttpBody.stream(Stream.make(Buffer.from("once")))
      expect((yield* Effect.flip(queue.execute(get("/x", { method: "POST", body })))).message).toContain("stream body")
    })
  )
})

it.scoped("rewriteUrl sees every hop, and may block one", () =>
  Effect.gen(function* () {
    const seen = []
    const rewriteUrl = (url) => (seen.push(url) && url.includes("blocked") ? null : url.replace("/old", "/new"))
    const script = { "/new": redirect("/old/2"), "/new/2": cached("ok"), "/out": redirect("/blocked") }
    const { paths, queue } = yield* scripted(script, { rewriteUrl })
    expect(yield* queue.execute(get("/old"))).toBe("ok")
    expect(seen).toEqual([`${A}/old`, `${A}/old/2`])
    for (const path of ["/blocked", "/out"]) {
      expect((yield* Effect.flip(queue.execute(get(path))))._tag).toBe("InvalidRequestError")
    }
    expect(paths()).toEqual(["/new", "/new/2", "/out"])
  })
)

describe("an Authenticator", () => {
  const tokens = (options = {}) => {
    const log = []
    let count = 0
    const authenticator = Authenticator.make({
      origins: [A],
      getToken: Effect.map(Effect.yieldNow(), () => log.push(`get t${++count}`) && Redacted.make(`t${count}`)),
      invalidateToken: (token) => Effect.sync(() => log.push(`invalidate ${token}`)),
      ...options
    })
    return { log, authenticator }
  }

  it.scoped("refreshes once for fifty requests, and only those that were sent meet the 401", () =>
    Effect.gen(function* () {
      const { authenticator, log } = tokens()
      const script = {
        "*": ({ headers }) => (headers.authorization === "Bearer t2" ? { body: "ok" } : { status: 401 })
      }
      const { queue, sent } = yield* scripted(script, { authenticator, perOrigin: { concurrency: 5 } })
      const responses = yield* atOnce(
        times(50, (n) => queue.response(get(`/${n}`, { method: n % 2 ? "POST" : "GET" })))
      )
      expect(responses).toMatchObject(times(50, () => ({ value: "ok" })))
      expect(log).toEqual(["get t1", "invalidate t1", "get t2"])
      const resent = responses.filter(({ attempts }) => attempts === 2).length
      expect([resent >= 1 && resent <= 5, sent.length]).toEqual([true, 50 + resent])
    })
  )

  it.scoped("gives up when the new token is refused too", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": { status: 401 } }, tokens())
      expect([(yield* Effect.flip(queue.execute(get("/x"))))._tag, sent.length]).toEqual(["AuthFailureError", 2])
    })
  )

  it.scoped("gives its token to the origins that it names, and never over the caller's own", () =>
    Effect.gen(function* () {
      const script = { "/away": redirect(`${B}/back`), "/back": redirect(`${A}/end`), "*": {} }
      const { queue, sent } = yield* scripted(script, tokens({ header: "X-Token" }))
      yield* queue.execute(get("/away"))
      yield* queue.execute(get("http://a.test/plain"))
      yield* queue.execute(get("/own", { headers: { "x-token": "mine" } }))
      expect(sent.map(({ headers }) => headers["x-token"])).toEqual(["t1", undefined, "t1", undefined, "mine"])
    })
  )

  it.scoped("partitions the cache by its token", () =>
    Effect.gen(function* () {
      const script = { "/me": ({ headers }) => cached(headers.authorization), "/expire": [{ status: 401 }, {}] }
      const { queue, sent } = yield* scripted(script, tokens())
      const values = yield* Effect.forEach(["/me", "/me", "/expire", "/me"], (path) => queue.execute(get(path)))
      expect([values, sent.length]).toEqual([["Bearer t1", "Bearer t1", "", "Bearer t2"], 4])
    })
  )

  it.scoped("that fails is an AuthFailureError with its cause, and is asked again next time", () =>
    Effect.gen(function* () {
      const outcomes = [Effect.fail("locked"), Effect.succeed("t")]
      const { queue } = yield* scripted(
        { "*": { body: "ok" } },
        tokens({ getToken: Effect.suspend(() => outcomes.shift()) })
      )
      expect(yield* Effect.flip(queue.execute(get("/x")))).toMatchObject({ _tag: "AuthFailureError", cause: "locked" })
      expect(yield* queue.execute(get("/x"))).toBe("ok")
    })
  )
})
