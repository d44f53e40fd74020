import { HttpBody } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { A, cached, counting, get, scripted } from "../support/queue.js"

const tagged = (body, etag) => cached(body, "no-cache", { etag })
const validators = (sent) => sent.map(({ headers }) => headers["if-none-match"])

it.scoped("a range is cut from a response that a 304 has confirmed", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/": [tagged("abcdef", '"a"'), { status: 304 }] })
    yield* queue.execute(get("/"))
    const response = yield* queue.response(get("/", { headers: { range: "bytes=1-2" } }))
    expect(response).toMatchObject({ value: "bc", status: 206, source: "revalidated" })
  })
)

it.scoped("a 200 with another ETag is the answer, and a 304 with one is asked again", () =>
  Effect.gen(function* () {
    const replies = [
      tagged("1", '"a"'),
      tagged("2", '"b"'),
      { status: 304, headers: { etag: '"c"' } },
      tagged("3", '"c"')
    ]
    const { queue, sent } = yield* scripted({ "/": replies })
    expect(yield* Effect.all([get("/"), get("/"), get("/")].map(queue.execute))).toEqual(["1", "2", "3"])
    expect(validators(sent)).toEqual([undefined, '"a"', '"b"', undefined])
  })
)

it.scoped.each([
  ["a reload", { cache: "reload" }],
  ["a POST under a cacheKey", { method: "POST", body: HttpBody.text("q"), cacheKey: "query" }]
])("%s carries no validator", ([, options]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/": tagged("1", '"a"') })
    yield* Effect.repeatN(queue.execute(get("/", options)), 1)
    expect(validators(sent)).toEqual([undefined, undefined])
  })
)

it.scoped("a POST under a cacheKey keeps its own entry, and still outdates its URL", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/": counting() })
    const post = (cacheKey) => get("/", { method: "POST", cacheKey })
    const requests = [get("/"), post("query"), post("query"), get("/"), post(`${A}/`), post(`${A}/`)]
    expect(yield* Effect.all(requests.map(queue.execute))).toEqual(["1", "2", "2", "3", "4", "4"])
  })
)

it.scoped.each([
  [{}, [undefined, undefined]],
  [{ cache: "no-cache" }, ["max-age=0", undefined]],
  [{ cache: "reload" }, ["no-cache", "no-cache"]],
  [{ cache: "no-store" }, ["no-cache", "no-cache"]],
  [{ cache: "reload", headers: { "cache-control": "max-age=5" } }, ["max-age=5", undefined]]
])("caches on the way hear of %j", ([options, expected]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/": {} })
    yield* queue.execute(get("/", options))
    expect([sent[0].headers["cache-control"], sent[0].headers.pragma]).toEqual(expected)
  })
)
