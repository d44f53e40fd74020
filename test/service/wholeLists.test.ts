import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Redacted, Schedule, Stream } from "effect"
import { Request, RequestQueue } from "effect-volley"
import { A, atOnce, B, collect, get, scripted } from "../support/queue.js"

const retry = Schedule.recurs(2)

/** The values of the pages, and then the tag of the error if there is one. */
const read = (queue, request, options = undefined) =>
  Effect.suspend(() => {
    const values = []
    const pages = Stream.provideService(RequestQueue.pages(request, options), RequestQueue.RequestQueue, queue)
    return Effect.match(collect(Stream.map(pages, ({ value }) => values.push(value))), {
      onSuccess: () => values,
      onFailure: ({ _tag }) => [...values, _tag]
    })
  })

describe("a scroll", () => {
  const next = ({ value }) => value !== "end" && { urlParams: { scroll: "s" } }
  const pages = (...bodies) => bodies.map((body) => ({ body }))

  it.scoped.each([
    [{ fail: "reset" }, ["1", "2", "NetworkError"]],
    [{ status: 504 }, ["1", "2", "ServerError"]],
    [{ status: 408 }, ["1", "2", "ClientError"]],
    [{ fail: "refused" }, ["1", "2", "3", "end"]],
    [{ status: 429, headers: { "retry-after": "0" } }, ["1", "2", "3", "end"]]
  ])("is retried only if the page cannot have been served (%#)", ([failure, expected]) =>
    Effect.gen(function* () {
      const script = { "*": [...pages("1", "2"), failure, ...pages("3", "end")] }
      const { queue } = yield* scripted(script, { retry, perOrigin: { adaptive: false } })
      expect(yield* read(queue, get("/"), { next })).toEqual(expected)
    })
  )

  it.scoped.each([
    [{ fail: "reset" }, ["1", "3", "NetworkError"]],
    [{ fail: "refused" }, ["1", "3", "end"]]
  ])("fails if its first request may have skipped a page (%#)", ([failure, expected]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [...pages("1"), failure, ...pages("3", "end")] }, { retry })
      expect(yield* read(queue, get("/"), { next })).toEqual(expected)
    })
  )

  const blob = new Blob(["s"])
  const form = new FormData()
  form.set("id", "s")

  it.scoped.each([
    ["a Blob", () => ({ method: "POST", idempotent: true, body: blob })],
    ["a form", () => ({ method: "POST", idempotent: true, body: form })],
    ["a new request id each time", () => ({ headers: { "x-request-id": crypto.randomUUID() } })]
  ])("is known as one though it has %s", ([, optionsOf]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [...pages("1", "2"), { fail: "reset" }, ...pages("end")] }, { retry })
      const again = ({ value }) => value !== "end" && get("/", optionsOf())
      expect(yield* read(queue, get("/", optionsOf()), { next: again })).toEqual(["1", "2", "NetworkError"])
    })
  )

  it.scoped("shares no repeated request with another caller", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": pages("1", "2", "end", "end") })
      yield* atOnce([1, 2].map(() => read(queue, get("/"), { next })))
      expect(sent).toHaveLength(4)
    })
  )

  it.scoped("is not a cursor that moves, whose pages are retried", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [...pages("1"), { fail: "reset" }, ...pages("2", "end")] }, { retry })
      const moving = ({ value }) => value !== "end" && { urlParams: { after: value } }
      expect(yield* read(queue, get("/"), { next: moving })).toEqual(["1", "2", "end"])
    })
  )
})

describe("a next link", () => {
  const linkTo = (url, more = "") => ({ headers: { link: `<${url}>; rel="next"${more}` } })

  it.scoped.each([
    ["/l?api_key=a%2Fb&state=open", {}, "/l?p=2", `${A}/l?api_key=a%2Fb&p=2`],
    ["/l", { urlParams: { client_id: "c", client_secret: "s" } }, "?p=2", `${A}/l?client_id=c&client_secret=s&p=2`],
    ["/l", { urlParams: { k: Redacted.make("s"), q: "x" } }, "?p=2", `${A}/l?k=s&p=2`],
    ["/l?page_access_token=s&signature_status=ok", {}, "?p=2", `${A}/l?page_access_token=s&signature_status=ok&p=2`],
    ["/l", { urlParams: { k: Option.some(Redacted.make("s")) } }, "?p=2", `${A}/l?k=s&p=2`],
    ["/l", { urlParams: { a: { k: [Redacted.make("s")], q: 1 } } }, "?p=2", `${A}/l?a%5Bk%5D=s&p=2`],
    ["/l?username=u&password=s", {}, "?p=2", `${A}/l?username=u&password=s&p=2`],
    ["/l?username=u&api_key=s", {}, "?p=2", `${A}/l?api_key=s&p=2`],
    ["/l?listed=s", {}, "?p=2", `${A}/l?listed=s&p=2`],
    ["/l?token=old", {}, "?p=2&token=new", `${A}/l?p=2&token=new`],
    ["/l?page_token=1&$deltatoken=d&sort_key=id", {}, "?p=2", `${A}/l?p=2`],
    ["/l?api_key=s", {}, `${B}/l?p=2`, `${B}/l?p=2`],
    ["/l?api_key=s", {}, "?p=2&X-Signature=x", `${A}/l?p=2&X-Signature=x`],
    ["/l?oauth_token=s&oauth_signature=x", {}, "?p=2", `${A}/l?p=2`]
  ])("keeps the query's credentials, at their origin (%#)", ([path, options, link, expected]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": [linkTo(link), {}] }, { credentialHeaders: ["Listed"] })
      yield* read(queue, get(path, options))
      expect(sent[1].url).toBe(expected)
    })
  )

  it.scoped("keeps the base's key on every page, as does a URL from next", () =>
    Effect.gen(function* () {
      const script = { "*": [linkTo("?p=2"), linkTo("?p=3"), {}, {}, {}] }
      const { queue, sent } = yield* scripted(script, { baseUrl: `${A}?code=s` })
      yield* read(queue, Request.text("/l"))
      yield* read(queue, get(`${B}/l?apikey=t`), { next: () => `${B}/l?p=2`, maxPages: 2 })
      const queries = sent.map(({ url }) => new URL(url).search)
      expect(queries).toEqual(["?code=s", "?code=s&p=2", "?code=s&p=3", "?apikey=t", "?apikey=t&p=2"])
    })
  )

  it.scoped.each([
    ['; results="false"; cursor="0:1"', 1],
    ["; results=false", 1],
    ['; results="true"', 2]
  ])("is the end if it says that it has no results (%#)", ([more, count]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [linkTo("/2", more), {}] })
      expect(yield* read(queue, get("/1"))).toHaveLength(count)
    })
  )
})
