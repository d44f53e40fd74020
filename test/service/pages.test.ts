import { HttpBody } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Parser, Request, RequestQueue } from "effect-volley"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { A, B, cached, collect, get, scripted, settle } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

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

const thenEmpty = (cursors) => ({ "*": [...cursors.map((body) => ({ body })), {}] })

it.scoped.each([
  [get("/x", { urlParams: { state: "open" } }), (after) => ({ after }), "/x?state=open&after=2"],
  [get("/x?sig=a%20b&after=0&after=00"), (after) => ({ after }), "/x?sig=a%20b&after=2"],
  [
    get("/x", { urlParams: { page: { size: 9, at: 0 } } }),
    (at) => ({ page: { at } }),
    "/x?page%5Bsize%5D=9&page%5Bat%5D=2"
  ],
  [get("/x?since=0&q=a"), (after) => ({ after, since: null }), "/x?q=a&after=2"],
  [Request.text("items?q=a"), (after) => new URLSearchParams({ after }), "/v2/items?key=k&q=a&after=2"],
  [Request.text("items"), (key) => ({ key }), "/v2/items?key=2"]
])("urlParams from next replace those of their names, and keep the others (%#)", ([request, paramsOf, last]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(thenEmpty(["1", "2"]), { baseUrl: `${A}/v2?key=k` })
    yield* valuesOf(queue, request, { next: ({ value }) => value !== "" && { urlParams: paramsOf(value) } })
    expect(sent[2].url).toBe(A + last)
  })
)

it.scoped("a page from urlParams keeps the method, the body and the credentials, but not the cache key", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(thenEmpty(["1"]))
    const options = {
      method: "POST",
      json: 7,
      headers: { authorization: "t" },
      cacheKey: "k",
      freshness: { soft: 60_000 }
    }
    const next = ({ value }) => value && { urlParams: { after: value } }
    expect(yield* valuesOf(queue, get("/x", options), { next })).toEqual(["1", ""])
    expect(sent[1]).toMatchObject({ method: "POST", headers: { authorization: "t", "content-length": "1" } })
  })
)

it.scoped.each([[{ urlParams: { after: () => 1 } }], [{ urlParams: { after: 1 }, headers: {} }], [{}], [true]])(
  "a result of next that cannot be used is an error (%#)",
  ([given]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": {} })
      const error = yield* Effect.flip(valuesOf(queue, get("/x"), { next: () => given }))
      expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining("next") })
    })
)

it.scoped.each([
  ["?after=1", `${A}/v2/items?key=k&after=1`],
  ["/items?after=1", `${A}/v2/items?key=k&after=1`],
  ["/v2/items?after=1", `${A}/v2/items?key=k&after=1`],
  [`${A}/v2/items?after=1`, `${A}/v2/items?key=k&after=1`],
  ["?after=1&key=other", `${A}/v2/items?after=1&key=other`],
  [`${B}/v2/items?after=1`, `${B}/v2/items?after=1`]
])("a string from next replaces the query, but keeps the base's at its origin (%#)", ([given, url]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted(thenEmpty(["more"]), { baseUrl: `${A}/v2?key=k` })
    yield* valuesOf(queue, Request.text("items?q=a"), { next: ({ value }) => value && given })
    expect(sent[1].url).toBe(url)
  })
)

it.scoped.each([
  [A, "http://a.test/2?p=2", `${A}/2?p=2`, "t"],
  [A, "http://a.test:443/2", `${A}/2`, "t"],
  [`${A}:8443`, "http://a.test:8443/2", `${A}:8443/2`, "t"],
  [`${A}:8443`, "http://a.test/2", `${A}:8443/2`, "t"],
  [A, "http://a.test:8080/2", "http://a.test:8080/2", undefined],
  [A, "http://b.test/2", "http://b.test/2", undefined],
  ["http://a.test", "http://a.test/2", "http://a.test/2", "t"]
])("an http link from an https page of the same host is followed over https (%#)", ([origin, link, url, token]) =>
  Effect.gen(function* () {
    for (const options of [{}, { next: ({ value }) => value }]) {
      const { queue, sent } = yield* scripted({ "/1": linked(link, link), "/2": {} })
      yield* valuesOf(queue, get(`${origin}/1`, { headers: { authorization: "t" } }), options)
      expect([sent[1].url, sent[1].headers.authorization]).toEqual([url, token])
    }
  })
)

/** The values of the pages, and then the error's message if there is one. */
const storyOf = (...args) =>
  Effect.suspend(() => {
    const story = []
    return Stream.runForEach(pagesOf(...args), ({ value }) => Effect.sync(() => story.push(value))).pipe(
      Effect.catchAll((error) => Effect.sync(() => story.push(error.message))),
      Effect.as(story)
    )
  })

const circle = expect.stringContaining("circle")
const scroll = (id) => get("/scroll", { method: "POST", json: { id } })
const cachedScroll = get("/scroll", { freshness: { soft: "1 hour" } })

it.scoped.each([
  [scroll("a"), () => scroll("a"), ["1", "2", "3"], ["1", "2", "3", ""]],
  [scroll("a"), () => scroll("a"), ["1", "2", "2"], ["1", "2", circle]],
  [scroll("a"), () => scroll("a"), ["1", "2", "1"], ["1", "2", circle]],
  [scroll("a"), (value) => scroll(value % 2 ? "b" : "a"), ["1", "2", "3"], ["1", "2", "3", ""]],
  [cachedScroll, () => cachedScroll, ["1", "2", "3"], ["1", "2", "3", ""]],
  [get("/a"), (value) => (value % 2 ? "/b" : "/a"), ["1", "2", "3"], ["1", "2", circle]]
])("a scroll may repeat its request, but not its answer too (%#)", ([first, after, bodies, story]) =>
  Effect.gen(function* () {
    const { queue } = yield* scripted(thenEmpty(bodies))
    expect(yield* storyOf(queue, first, { next: ({ value }) => value && after(value) })).toEqual(story)
  })
)

it.scoped("a scroll is judged by its bytes, and not by what its parser keeps", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted(thenEmpty(["a", "b", "c"]))
    const counted = Request.make(
      `${A}/scroll`,
      Parser.map(Parser.text, ({ length }) => length)
    )
    expect(yield* storyOf(queue, counted, { next: ({ value }) => value > 0 && counted })).toEqual([1, 1, 1, 0])
  })
)

it.scoped("pages and download take their request from a pipe", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/1": linked("1", "/2"), "/2": { body: "2" } })
    const run = Effect.provideService(RequestQueue.RequestQueue, queue)
    const counts = [RequestQueue.pages, RequestQueue.pages(), RequestQueue.pages({ maxPages: 1 })].map((pages) =>
      Effect.map(collect(get("/1").pipe(pages)), ({ length }) => length)
    )
    expect(yield* run(Effect.all(counts))).toEqual([2, 2, 1])

    const path = join(yield* temporaryFolder, "file")
    const progress = []
    yield* run(get("/2").pipe(RequestQueue.download(path, { onProgress: (it) => progress.push(it.receivedBytes) })))
    expect([readFileSync(path, "utf8"), progress.at(-1)]).toEqual(["2", 1])
  })
)

it.scoped("with next, the queue still gets the very request that its caller made", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": { status: 404 } })
    const request = get("/x")
    const error = yield* Effect.flip(collect(pagesOf(queue, request, { next: () => null })))
    expect(error.request).toBe(request)
  })
)

it.scoped("a scroll is judged by its own bytes through a wrapping service, and with requests in its parser", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/scroll": [{ body: "1" }, { body: "2" }, { body: "" }], "/other": {} })
    const wrapping = { response: (request) => queue.response(Request.withOptions(request, { priority: "low" })) }
    const parser = Parser.mapEffect(Parser.text, (text) => Effect.as(queue.response(get("/other")), text))
    const request = Request.make(`${A}/scroll`, parser)
    const pages = yield* collect(pagesOf(wrapping, request, { next: ({ value }) => value && request }))
    expect(pages.map(({ value }) => value)).toEqual(["1", "2", ""])
  })
)
