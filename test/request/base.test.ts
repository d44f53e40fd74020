import { HttpClient } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Request, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { A, B, counting, get, scripted } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

describe("baseUrl", () => {
  it.scoped.each([
    [`${A}/v2`, "users", `${A}/v2/users`],
    [`${A}/v2/`, "/users/", `${A}/v2/users/`],
    [`${A}/v2`, "", `${A}/v2`],
    [`${A}/v2`, "?a=1", `${A}/v2?a=1`],
    [`${A}/v2?key=k`, "users?a=1#top", `${A}/v2/users?key=k&a=1`],
    [A, "users:batchGet", `${A}/users:batchGet`],
    [A, "//b.test/x", `${A}/b.test/x`],
    [new URL(`${A}/v2`), `${B}/x`, `${B}/x`]
  ])("takes a path whatever the slashes (%#)", ([baseUrl, path, url]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} }, { baseUrl })
      yield* queue.execute(Request.text(path))
      expect(sent[0].url).toBe(url)
    })
  )

  it.scoped("counts for invalidating too", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": counting() }, { baseUrl: `${A}/v2` })
      const read = queue.execute(Request.text("users/1"))
      const values = [yield* read, yield* read]
      values.push(yield* Effect.zipRight(queue.invalidate("/users/1"), read))
      values.push(yield* Effect.zipRight(queue.invalidatePrefix("users/"), read))
      expect(values).toEqual(["1", "1", "2", "3"])
    })
  )

  it.effect("counts for the platform's client", () =>
    Effect.gen(function* () {
      const stack = Testing.makeStack({ "*": {} })
      const layer = Volley.layerHttpClient({ baseUrl: `${A}/v2`, cache: "none", stack: stack.layer })
      yield* Effect.provide(HttpClient.get("/users", { urlParams: { a: 1 } }), layer)
      expect(stack.sent[0].url).toBe(`${A}/v2/users?a=1`)
    })
  )
})

describe("the queue's headers", () => {
  const headers = { "X-Team": "red", Authorization: "SECRET" }
  const away = { "/away": { status: 302, headers: { location: `${B}/x` } }, "*": {} }
  const seen = (sent) => sent.map(({ headers }) => `${headers["x-team"]} ${headers.authorization}`)

  it.scoped("give way to a request's own, and stay with the base's origin", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted(away, { baseUrl: A, headers })
      for (const request of [get("/x", { headers: { "x-team": "blue" } }), get(`${B}/x`), get("/away")])
        yield* queue.execute(request)
      expect(seen(sent)).toEqual(["blue SECRET", "undefined undefined", "red SECRET", "undefined undefined"])
    })
  )

  it.scoped("go anywhere without a base, but for credentials behind a redirect", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted(away, { headers })
      for (const request of [get(`${B}/x`), get("/away")]) yield* queue.execute(request)
      expect(seen(sent)).toEqual(["red SECRET", "red SECRET", "red undefined"])
    })
  )

  it.scoped("partition the cache if they are credentials", () =>
    Effect.gen(function* () {
      const [script, cache] = [{ "*": counting() }, { directory: yield* temporaryFolder }]
      const readAs = (authorization) =>
        Effect.scoped(
          Effect.flatMap(scripted(script, { cache, headers: { authorization } }), ({ queue }) =>
            queue.execute(get("/x"))
          )
        )
      expect([yield* readAs("a"), yield* readAs("b"), yield* readAs("a")]).toEqual(["1", "2", "1"])
    })
  )
})

it.scoped.each([
  [{ baseUrl: "/v2" }, "baseUrl"],
  [{ headers: "a: b" }, "headers"],
  [{ headers: { authorization: "SECRET\n" } }, '"authorization"'],
  [{ cookies: {} }, "getCookieString"],
  [{ intercept: {} }, "intercept"],
  [{ staleIfError: "soon" }, "staleIfError"],
  [{ stack: "curl" }, "stack"]
])("a bad option is named (%#)", ([options, named]) =>
  Effect.map(Effect.flip(scripted({}, options)), ({ message }) => {
    expect(message).toContain(named)
    expect(message).not.toContain("SECRET")
  })
)
