import { HttpBody } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Request, RequestQueue } from "effect-volley"
import { A, B, cached, collect, get, scripted, settle } from "../support/queue.js"

const pagesOf = (queue, request, options = undefined) =>
  Stream.provideService(RequestQueue.pages(request, options), RequestQueue.RequestQueue, queue)

const valuesOf = (...args) => collect(Stream.map(pagesOf(...args), ({ value }) => value))

const linked = (body, to) => ({ body, headers: { link: `<${to}>; rel="next"` } })

it.scoped.each([
  ['</a>; rel="prev", </n?f=a,b;c>; rel="next"', "/n?f=a,b;c"],
  ["<n>;rel=next", "/list/n"],
  ['</n>; REL="last Next"', "/n"],
  ['</a>; title="x, </b>; rel=next \\" y"; rel=prev, </n>; rel=next', "/n"],
  ['</a>; rel=prev; rel=next, </b>; anchor="/other"; rel=next, </n>; rel = next', "/n"],
  ["<?page=2>; rel=next", "/list/first?page=2"],
  ['</a>; rel="next-archive"', undefined],
  ["junk; rel=next", undefined]
])("Link is read by RFC 8288 (%#)", ([link, path]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": [{ headers: { link } }, {}] })
    yield* valuesOf(queue, get("/list/first"))
    expect(sent[1]?.url).toBe(path && A + path)
  })
)

it.scoped("a page keeps the parser and the options, but not the parameters or the cache key", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/1": linked("[1]", "/2?p=2"), "/2": { body: "[2]" } })
    const options = { urlParams: { p: 1 }, headers: { "x-a": "1" }, cacheKey: "list", freshness: { soft: "1 hour" } }
    const request = Request.json(`${A}/1`, options)
    expect([yield* valuesOf(queue, request), yield* valuesOf(queue, request)]).toEqual([
      [[1], [2]],
      [[1], [2]]
    ])
    expect(sent.map(({ headers, url }) => [url, headers["x-a"]])).toEqual([
      [`${A}/1?p=1`, "1"],
      [`${A}/2?p=2`, "1"]
    ])
  })
)

it.scoped.each([
  [(stream) => Stream.take(stream, 2), {}],
  [(stream) => stream, { maxPages: 2 }]
])("a page is fetched only when it is wanted (%#)", ([limit, options]) =>
  Effect.gen(function* () {
    let page = 0
    const { queue, sent } = yield* scripted({ "*": () => linked("", `/${++page}`) })
    yield* Effect.zipRight(Stream.runDrain(limit(pagesOf(queue, get("/0"), options))), settle)
    expect(sent).toHaveLength(2)
  })
)

it.scoped.each([
  [{}, get("/1", { headers: { "x-api-key": "SECRET" } }), "x-api-key"],
  [{ credentialHeaders: ["x-who"] }, get("/1", { headers: { "x-who": "SECRET" } }), "x-who"],
  [{ headers: { authorization: "SECRET" } }, get("/1"), "authorization"],
  [{ baseUrl: A, headers: { "x-team": "red" } }, Request.text("/1"), "x-team"],
  [{}, get("https://user:SECRET@a.test/1"), "authorization"]
])("credentials stay behind at another origin, and are there again at home (%#)", ([options, request, name]) =>
  Effect.gen(function* () {
    const script = { "/1": linked("", `${B}/2`), "/2": linked("", "/3"), "/3": linked("", `${A}/4`), "/4": {} }
    const { queue, sent } = yield* scripted(script, options)
    yield* valuesOf(queue, request)
    expect(sent.map(({ headers }) => name in headers)).toEqual([true, false, false, true])
  })
)

it.scoped("a rewritten origin is still home", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(
      { "/1": linked("", "/2"), "/2": {} },
      { rewriteUrl: (url) => url.replace(A, B) }
    )
    yield* valuesOf(queue, get("/1", { headers: { authorization: "SECRET" } }))
    expect(sent.map(({ headers }) => headers.authorization)).toEqual(["SECRET", "SECRET"])
  })
)

it.scoped.each([
  ["/items?after=1", `${A}/v2/items?after=1`],
  ["/v2/items?after=1", `${A}/v2/items?after=1`],
  ["?after=1", `${A}/v2/items?after=1`],
  [new URL(`${B}/more`), `${B}/more`]
])("next may give a path under the base (%#)", ([given, url]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": [{ body: "more" }, {}] }, { baseUrl: `${A}/v2` })
    yield* valuesOf(queue, Request.text("items"), { next: ({ value }) => (value ? given : null) })
    expect(sent.map((it) => it.url)).toEqual([`${A}/v2/items`, url])
  })
)

it.scoped("next may give a request, with the cursor in its body", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": [{ body: "a" }, { body: "b" }, {}] })
    const after = (cursor) => get("/search", { method: "POST", body: HttpBody.text(cursor) })
    expect(yield* valuesOf(queue, after(""), { next: ({ value }) => (value ? after(value) : undefined) })).toEqual([
      "a",
      "b",
      ""
    ])
  })
)

it.scoped.each([
  [{ "/1": linked("1", "/2"), "/2": linked("2", "/1#top") }, {}, ["1", "2"], /NetworkError.*circle/],
  [{ "/1": linked("1", "mailto:a@a.test") }, {}, ["1"], /NetworkError.*not at an http/],
  [{ "/1": linked("1", "/2"), "/2": { status: 404 } }, {}, ["1"], /ClientError/],
  [{ "/1": cached("1") }, { next: () => 2 }, ["1"], /InvalidRequestError.*next/],
  [{}, { maxPages: -1 }, [], /InvalidRequestError.*maxPages/]
])("an error comes after the pages before it (%#)", ([script, options, values, text]) =>
  Effect.gen(function* () {
    const [{ queue }, seen] = [yield* scripted(script), []]
    const error = yield* Effect.flip(
      Stream.runForEach(pagesOf(queue, get("/1"), options), ({ value }) => Effect.sync(() => seen.push(value)))
    )
    expect([seen, `${error._tag} ${error.message}`]).toEqual([values, expect.stringMatching(text)])
  })
)

it.scoped("pages need nothing but response from a user's own service", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/1": linked("1", `${B}/2`), "/2": { body: "2" } })
    expect(yield* valuesOf({ response: queue.response }, get("/1", { headers: { authorization: "SECRET" } }))).toEqual([
      "1",
      "2"
    ])
    expect(sent[1].headers.authorization).toBeUndefined()
  })
)
