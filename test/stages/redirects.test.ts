import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RetryPolicy } from "effect-volley"
import { B, get, scripted } from "../support/queue.js"

const moved = (location, control = "max-age=60") => ({ status: 302, headers: { location, "cache-control": control } })
const open = (script) => scripted(script, { retry: RetryPolicy.none })

it.scoped("a Host header goes along within its origin, and no further", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* open({ "/": moved("/near"), "/near": moved(`${B}/far`), "/far": {} })
    yield* queue.execute(get("/", { headers: { host: "virtual.test" } }))
    expect(sent.map(({ headers }) => headers.host)).toEqual(["virtual.test", "virtual.test", undefined])
  })
)

describe("a failure behind a redirect", () => {
  it.scoped("asks for no redirect again that has just come", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* open({ "/": moved("/end"), "/end": { status: 404 } })
      yield* Effect.flip(queue.execute(get("/")))
      expect(paths()).toEqual(["/", "/end"])
    })
  )

  it.scoped("asks for nothing offline", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* open({ "/": moved("/end"), "/end": {} })
      yield* queue.execute(get("/"))
      const error = yield* Effect.flip(queue.execute(get("/", { cache: "only-if-cached" })))
      expect([error._tag, paths()]).toEqual(["CacheMissError", ["/", "/end"]])
    })
  )

  it.scoped.each([moved("/end"), { status: 500 }, { fail: "reset" }])("stands if the redirect then gives %j", (again) =>
    Effect.gen(function* () {
      const { paths, queue } = yield* open({ "/": [moved("/end"), again], "/end": [{}, { status: 404 }] })
      yield* queue.execute(get("/"))
      const error = yield* Effect.flip(queue.execute(get("/")))
      expect([error.response.status, paths()]).toEqual([404, ["/", "/end", "/end", "/"]])
    })
  )
})
