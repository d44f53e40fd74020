import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Request, RetryPolicy } from "effect-volley"
import { randomBytes } from "node:crypto"
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib"
import { freePort, pour, serve } from "../support/origin.js"
import { get, openQueue, start, times } from "../support/queue.js"
import { configurableStacks, stacks } from "../support/stacks.js"
import { serveHttp2, tls } from "../support/tls.js"

const fresh = { "cache-control": "max-age=60" }

const pairs = [
  ...Object.entries(stacks).map(([name, stack]) => [name, "HTTP/1.1", stack, serve]),
  ...configurableStacks.map(([name, stack]) => [name, "HTTP/2", stack, serveHttp2])
]

describe.each(pairs)("on %s over %s", (name, version, stack, serve) => {
  const isHttp2 = version === "HTTP/2"
  const open = (handler, options = {}) =>
    Effect.zipWith(
      serve(handler),
      openQueue({ stack: stack({ tls }), retry: RetryPolicy.none, ...options }),
      (origin, it) => ({
        origin,
        queue: it.queue,
        ask: (path, more = {}) => Effect.merge(it.queue.response(get(origin.url + path, more)))
      })
    )

  describe("an exchange", () => {
    it.scopedLive("carries any method, and keeps its connection", () =>
      Effect.gen(function* () {
        const { ask, origin } = yield* open((_, response) => response.end("ok"))
        // Fetch forbids TRACE.
        const methods = [
          "GET",
          "POST",
          "PUT",
          "PATCH",
          "DELETE",
          "OPTIONS",
          "PROPFIND",
          ...(name.includes("fetch") ? [] : ["TRACE"]),
          "HEAD"
        ]
        const values = yield* Effect.forEach(methods, (method) => Effect.map(ask("/", { method }), (it) => it.value))
        expect(values).toEqual(methods.map((method) => (method === "HEAD" ? "" : "ok")))
        expect(origin.hits.map(({ method }) => method)).toEqual(methods)
        // That client's default agent keeps none.
        if (name.includes("node:http")) return
        expect(new Set(origin.hits.map(({ port }) => port)).size).toBeLessThan(methods.length / 2)
      })
    )

    it.scopedLive("sends bytes, streams and files whole", () =>
      Effect.gen(function* () {
        const { ask, origin } = yield* open((_, response) => response.writeHead(204).end())
        const bytes = randomBytes(300_000)
        const form = new FormData()
        form.append("note", "北京")
        form.append("file", new File([bytes], 'a "b".bin'))
        const bodies = [
          HttpBody.uint8Array(bytes),
          HttpBody.stream(Stream.make(bytes.subarray(0, 9), bytes.subarray(9)))
        ]
        for (const body of [...bodies, HttpBody.formData(form)]) yield* ask("/", { method: "POST", body })
        const [whole, streamed, multipart] = origin.hits
        expect([whole.body.equals(bytes), streamed.body.equals(bytes)]).toEqual([true, true])
        const lengths = [whole, multipart].map((it) => it.headers["content-length"])
        // The platform's fetch client takes the header away.
        expect(lengths).toEqual(
          name.includes("fetch") ? [undefined, undefined] : ["300000", `${multipart.body.length}`]
        )
        const parsed = yield* Effect.promise(() =>
          new Response(multipart.body, { headers: { "content-type": multipart.headers["content-type"] } }).formData()
        )
        expect([parsed.get("note"), parsed.get("file").name, parsed.get("file").size]).toEqual([
          "北京",
          'a "b".bin',
          300_000
        ])
      })
    )

    it.scopedLive("keeps repeated headers, and revalidates", () =>
      Effect.gen(function* () {
        const headers = { etag: '"1"', "x-many": ["a", "b"], "set-cookie": ["a=1", "b=2"] }
        const { ask } = yield* open((hit, response) =>
          response.writeHead(hit.headers["if-none-match"] ? 304 : 200, headers).end("x")
        )
        const same = { value: "x", headers: { "x-many": "a, b" }, setCookies: ["a=1", "b=2"] }
        expect([yield* ask("/"), yield* ask("/")]).toMatchObject([same, { ...same, source: "revalidated" }])
      })
    )

    it.scopedLive("tells a refusal from a break, and stores no part of a body", () =>
      Effect.gen(function* () {
        const { ask, origin, queue } = yield* open(({ path, socket }, response) => {
          if (path === "/reset") return isHttp2 ? response.stream.session.destroy() : socket.resetAndDestroy()
          const hangUp = () => (isHttp2 ? response.stream.session.destroy() : socket.end())
          response.writeHead(200, { ...fresh, "content-length": 10 }).write("half", hangUp)
        })
        const refused = yield* Effect.flip(queue.execute(get(`http://127.0.0.1:${yield* freePort}/?k=SECRET`)))
        const errors = [refused, yield* ask("/reset"), yield* ask("/cut"), yield* ask("/cut")]
        expect(errors.map(({ _tag }) => _tag)).toEqual(["NoConnectionError", ...times(3, () => "NetworkError")])
        expect(refused.message).not.toContain("SECRET")
        expect(origin.hits).toHaveLength(3)
      })
    )

    it.scopedLive("is aborted before and after its headers", () =>
      Effect.gen(function* () {
        const { ask, origin } = yield* open(({ path }, response) => path === "/after" && response.write("x"))
        for (const [index, path] of ["/before", "/after"].entries()) {
          const fiber = yield* start(ask(path))
          yield* origin.awaitHits(index + 1)
          yield* Fiber.interrupt(fiber)
          yield* origin.awaitClosed(index)
        }
        expect(origin.hits.map(({ socket }) => socket.destroyed)).toEqual([true, true])
      })
    )
  })

  describe("a content encoding", () => {
    const text = "北京 ".repeat(60_000)

    it.scopedLive.each([
      ["gzip", gzipSync],
      ["deflate", deflateSync],
      ["deflate", deflateRawSync],
      ["br", brotliCompressSync],
      ["deflate, GZIP", (it) => gzipSync(deflateSync(it))]
    ])("is undone, small or large (%#)", ([coding, encode]) =>
      Effect.gen(function* () {
        const { ask } = yield* open(({ path }, response) =>
          response.writeHead(200, { ...fresh, "content-encoding": coding }).end(encode(path === "/small" ? "é" : text))
        )
        const responses = [yield* ask("/small"), yield* ask("/large"), yield* ask("/large")]
        expect(responses.map(({ value }) => value === "é" || value === text)).toEqual([true, true, true])
        expect(responses[2]).toMatchObject({
          source: "cache",
          headers: expect.not.objectContaining({ "content-encoding": coding })
        })
      })
    )

    it.scopedLive("that is damaged or unknown is a NetworkError", () =>
      Effect.gen(function* () {
        const { ask } = yield* open(({ path }, response) =>
          response.writeHead(200, { "content-encoding": path.slice(1) }).end("plain text")
        )
        expect([(yield* ask("/gzip"))._tag, (yield* ask("/rot13"))._tag]).toEqual(["NetworkError", "NetworkError"])
      })
    )
  })

  it.scopedLive("a limit stops endless, gzipped and stacked bodies, and nothing is stored", () =>
    Effect.gen(function* () {
      const zeros = gzipSync(Buffer.alloc(1_000_000))
      const stacked = times(6, () => gzipSync).reduce((bytes, encode) => encode(bytes), Buffer.from("x"))
      const { ask } = yield* open(
        ({ path }, response) => {
          if (path === "/endless") return pour(response.writeHead(200, fresh))
          const coding = path === "/zeros" ? "gzip" : times(6, () => "gzip").join()
          response.writeHead(200, { ...fresh, "content-encoding": coding }).end(path === "/zeros" ? zeros : stacked)
        },
        { maxBodyBytes: 64 * 1024 }
      )
      for (const path of ["/endless", "/zeros", "/stacked"]) {
        expect([path, (yield* ask(path))._tag]).toEqual([path, "LimitError"])
        expect((yield* ask(path, { cache: "only-if-cached" }))._tag).toBe("CacheMissError")
      }
    })
  )

  it.scopedLive("headers over the limit are a LimitError", () =>
    Effect.gen(function* () {
      const big = { "x-big": "x".repeat(50_000), "x-more": "x".repeat(50_000) }
      const { ask } = yield* open((_, response) => response.writeHead(200, big).end())
      expect(yield* ask("/")).toMatchObject({ _tag: "LimitError", limit: "maxHeaderBytes" })
    })
  )

  describe("a redirect", () => {
    const redirecting = ({ path }, response) => {
      const [, status, location] = /^\/(3\d\d)\/(.*)/.exec(path) ?? []
      if (status === undefined) response.writeHead(200, fresh).end(path)
      else response.writeHead(Number(status), { location: decodeURIComponent(location) }).end()
    }

    it.scopedLive("keeps credentials within an origin, and drops them for good across", () =>
      Effect.gen(function* () {
        const { ask, origin } = yield* open(redirecting)
        const other = yield* serve(redirecting)
        const headers = { authorization: "t", cookie: "c", "x-api-key": "k", "x-other": "o" }
        const response = yield* ask(`/302//302/${other.url}/302/${origin.url}/end`, { headers })
        const seen = (hit) =>
          Object.keys(headers)
            .flatMap((it) => hit.headers[it] ?? [])
            .join("")
        expect([origin.hits.map(seen), other.hits.map(seen)]).toEqual([["tcko", "tcko", "o"], ["o"]])
        expect(response).toMatchObject({ value: "/end", url: `${origin.url}/end` })
      })
    )

    it.scopedLive.each([
      [301, "POST", "GET"],
      [302, "PUT", "PUT"],
      [303, "POST", "GET"],
      [307, "POST", "POST"],
      [308, "POST", "POST"]
    ])("changes method and body as Fetch does: %j", ([status, method, becomes]) =>
      Effect.gen(function* () {
        const { ask, origin } = yield* open(redirecting)
        yield* ask(`/${status}//end`, { method, body: HttpBody.text("sent") })
        const last = origin.hits[1]
        const kept = becomes === "GET" ? ["", undefined] : ["sent", "text/plain"]
        expect([last.method, String(last.body), last.headers["content-type"]]).toEqual([becomes, ...kept])
      })
    )

    it.scopedLive("is followed twenty times, or shown, or refused", () =>
      Effect.gen(function* () {
        const { ask, origin, queue } = yield* open(redirecting)
        expect((yield* ask(`${"/302/".repeat(20)}/end`)).value).toBe("/end")
        expect(yield* ask(`${"/302/".repeat(21)}/end`)).toMatchObject({ _tag: "LimitError", limit: "redirects" })
        expect((yield* ask("/302/%23")).message).toContain("loop")
        expect((yield* ask("/302/ftp:x"))._tag).toBe("NetworkError")
        expect((yield* ask("/302//end", { redirect: "error" }))._tag).toBe("NetworkError")
        const shown = yield* queue.response(Request.bytes(`${origin.url}/302//end`, { redirect: "manual" }))
        expect(shown).toMatchObject({ status: 302, headers: { location: "/end" } })
      })
    )
  })
})
