import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Layer, Stream } from "effect"
import { Client, HttpStack, RetryPolicy } from "effect-volley"
import { constants } from "node:http2"
import { pour } from "../support/origin.js"
import { atOnce, get, openQueue, times } from "../support/queue.js"
import { configurableStacks } from "../support/stacks.js"
import { eventually, runScript } from "../support/system.js"
import { relayTo, serveHttp2, tls } from "../support/tls.js"

const fresh = { "cache-control": "max-age=60" }
const echo = ({ body, method }, response) => response.end(`${method} ${body}`)
const post = (text) => ({ method: "POST", body: HttpBody.text(text) })

describe.each(configurableStacks)("HTTP/2 on %s", (_, stack) => {
  const open = (handler, options = {}) =>
    Effect.gen(function* () {
      const origin = yield* serveHttp2(handler, options)
      const { queue } = yield* openQueue({ stack: stack({ tls }), retry: RetryPolicy.none })
      return { origin, ask: (path, more = {}) => Effect.merge(queue.execute(get(origin.url + path, more))) }
    })

  it.scopedLive("keeps the whole of a body that has trailers", () =>
    Effect.gen(function* () {
      const { ask } = yield* open((_, response) => {
        response.addTrailers({ "x-sum": "1" })
        response.end("x".repeat(1e6))
      })
      expect((yield* ask("/")).length).toBe(1e6)
    })
  )

  it.scopedLive("closes a stream whose caller leaves just as its headers come", () =>
    Effect.gen(function* () {
      const held = []
      const origin = yield* serveHttp2((_, response) => {
        if (held.push(response) === 2) for (const it of held) it.writeHead(200).write("x")
      })
      const { send } = yield* Effect.map(Layer.build(stack({ tls })), Context.get(HttpStack.HttpStack))
      const leaving = new AbortController()
      // The first to get its headers makes the other leave.
      const ask = Effect.onExit(
        send({ method: "GET", url: new URL(origin.url), headers: {}, body: undefined }),
        (exit) => Effect.sync(() => Exit.isSuccess(exit) && (leaving.abort(), exit.value.body.destroy()))
      )
      yield* Effect.promise(() => Promise.all(times(2, () => Effect.runPromiseExit(ask, leaving))))
      yield* Effect.all([origin.awaitClosed(0), origin.awaitClosed(1)])
      expect(origin.hits).toHaveLength(2)
    })
  )

  it.scopedLive.each([constants.NGHTTP2_NO_ERROR, constants.NGHTTP2_CANCEL, constants.NGHTTP2_INTERNAL_ERROR])(
    "takes no body of unstated length from a stream that is reset with code %i",
    (code) =>
      Effect.gen(function* () {
        const { ask } = yield* open((_, response) =>
          response.writeHead(200, fresh).write("part", () => {
            // `close` would end the body first.
            response.stream.end = () => {}
            response.stream.close(code)
            response.stream.destroy()
          })
        )
        expect((yield* ask("/"))._tag).toBe("NetworkError")
        expect((yield* ask("/", { cache: "only-if-cached" }))._tag).toBe("CacheMissError")
      })
  )

  it.scopedLive("sends a DELETE's body", () =>
    Effect.gen(function* () {
      const { ask } = yield* open(echo)
      expect(yield* ask("/", { method: "DELETE", body: HttpBody.text("it") })).toBe("DELETE it")
    })
  )

  it.scopedLive("opens one connection, and another only at the peer's limit of streams", () =>
    Effect.gen(function* () {
      for (const [maxConcurrentStreams, connections] of [
        [100, 1],
        [10, 2]
      ]) {
        const held = []
        const answerAll = (_, response) => held.push(response) === 20 && held.forEach((it) => it.end("ok"))
        const { ask, origin } = yield* open(answerAll, { settings: { maxConcurrentStreams } })
        expect(yield* atOnce(times(20, (n) => ask(`/${n}`)))).toEqual(times(20, () => "ok"))
        expect(origin.sockets.size).toBe(connections)
      }
    })
  )

  it.scopedLive("loses no POST to a GOAWAY, and has none carried out twice", () =>
    Effect.gen(function* () {
      const { ask, origin } = yield* open((hit, response) => {
        if (hit.number % 7 === 0) response.stream.session.close()
        echo(hit, response)
      })
      const answers = yield* atOnce(times(100, (n) => ask("/", post(`${n}`))))
      expect([answers, origin.hits.length]).toEqual([times(100, (n) => `POST ${n}`), 100])
    })
  )

  it.scopedLive("keeps a whole response that a fatal GOAWAY follows in the same read", () =>
    Effect.gen(function* () {
      const { ask } = yield* open((_, { stream }) => {
        const { session } = stream
        stream.respond({ ":status": 200 })
        stream.end("whole", () => session.goaway(constants.NGHTTP2_INTERNAL_ERROR))
      })
      expect(yield* ask("/", post("once"))).toBe("whole")
    })
  )

  it.scopedLive("resends a refused stream with its stream body, but not for ever", () =>
    Effect.gen(function* () {
      const { ask } = yield* open((hit, response) =>
        hit.number === 1 || hit.path === "/never"
          ? response.stream.close(constants.NGHTTP2_REFUSED_STREAM)
          : echo(hit, response)
      )
      const body = HttpBody.stream(Stream.make(Buffer.from("a"), Buffer.from("b")))
      expect(yield* ask("/", { method: "POST", body })).toBe("POST ab")
      expect((yield* ask("/never"))._tag).toMatch(/^(NoConnection|Network)Error$/)
    })
  )
})

it.scopedLive("headers that belong to HTTP/1.1 are left out", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2(echo)
    const { queue } = yield* openQueue({ tls })
    yield* queue.execute(get(origin.url, { headers: { te: "gzip", connection: "keep-alive", "x-kept": "1" } }))
    expect(Object.keys(origin.hits[0].headers).filter((it) => /^(te|connection|x-kept)$/.test(it))).toEqual(["x-kept"])
  })
)

it.scopedLive("a retry does not use the connection that went silent", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2(echo)
    const links = []
    const relay = yield* relayTo(origin, (upstream, client) => (links.push(upstream), upstream.pipe(client)))
    const { queue } = yield* openQueue({ tls, retry: RetryPolicy.make({ timeout: 500, maxRetries: 3 }) })
    const ask = queue.execute(get(relay))
    yield* ask
    links[0].unpipe()
    expect([yield* ask, links.length]).toEqual(["GET ", 2])
  })
)

it.scopedLive("the origin is held back while nobody reads", () =>
  Effect.gen(function* () {
    let sending
    const origin = yield* serveHttp2(({ path }, response) =>
      path === "/" ? pour((sending = response)) : response.end()
    )
    const client = yield* Effect.acquireRelease(
      Effect.sync(() => Client.make({ tls, cache: "none" })),
      (it) => Effect.promise(() => it.close())
    )
    const unread = yield* Effect.promise(() => client.fetch(origin.url))
    yield* eventually(() => expect(sending.stream.writableNeedDrain).toBe(true))
    // Other streams go on meanwhile.
    for (let n = 0; n < 50; n++) yield* Effect.promise(() => client.fetch(`${origin.url}/${n}`))
    expect([unread.status, [...origin.sockets][0].bytesWritten < 4e6]).toEqual([200, true])
  })
)

it.scopedLive("forty unread bodies hold 2 MiB each at most, and do not hold up the connection", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2(({ path }, response) => (path === "/" ? response.end() : pour(response)), {
      maxSessionMemory: 100
    })
    const client = yield* Effect.acquireRelease(
      Effect.sync(() => Client.make({ tls, cache: "none" })),
      (it) => Effect.promise(() => it.close())
    )
    const unread = yield* Effect.promise(() => Promise.all(times(40, (n) => client.fetch(`${origin.url}/${n}`))))
    const sentBytes = () => [...origin.sockets].reduce((sum, it) => sum + it.bytesWritten, 0)
    // Until a round trip brings little but its own answer.
    for (let before = 0; sentBytes() - before > 10_000;) {
      before = sentBytes()
      yield* Effect.promise(() => client.fetch(origin.url))
    }
    expect(sentBytes()).toBeLessThan(unread.length * 2 * 2 ** 20)
  })
)

it.scopedLive("a script stays alive for a body that it reads late, but not for one that it never reads", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2(({ path }, response) =>
      path === "/endless" ? pour(response) : response.end(Buffer.alloc(5e6))
    )
    const result = yield* runScript(`
      import { Client } from "effect-volley"
      const { fetch } = Client.make({ tls: ${JSON.stringify(tls)} })
      globalThis.unread = await fetch("${origin.url}/endless")
      const late = await fetch("${origin.url}")
      await new Promise((resume) => setTimeout(resume, 100))
      console.log((await late.arrayBuffer()).byteLength)`)
    expect(result).toEqual({ code: 0, stdout: "5000000\n", stderr: "" })
  })
)

it.scopedLive("a stream that is reset short of its length is no response", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2((_, response) =>
      response.writeHead(200, { "content-length": 100 }).write("part", () => response.stream.destroy())
    )
    const { queue } = yield* openQueue({ tls, retry: RetryPolicy.none })
    expect((yield* Effect.flip(queue.execute(get(origin.url))))._tag).toBe("NetworkError")
  })
)

it.scopedLive("no caller without a timeout is left waiting when connections are reset under its writes", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2((_, response) => response.end(Buffer.alloc(100_000)))
    const relay = yield* relayTo(origin, (upstream, client) => {
      upstream.pipe(client)
      upstream.on("data", () => upstream.bytesRead > 1e6 && client.resetAndDestroy())
    })
    const result = yield* runScript(`
      import { Client } from "effect-volley"
      const { fetch } = Client.make({ tls: ${JSON.stringify(tls)}, cache: "none" })
      const ask = (n) =>
        fetch("${relay}/" + n).then((it) => (n % 2 ? it.body.cancel() : it.arrayBuffer()))
      let [asked, ended] = [0, 0]
      const caller = async () => {
        while (asked < 1000) await Promise.allSettled([ask(asked++)]).then(() => ended++)
      }
      await Promise.all(Array.from({ length: 24 }, caller))
      console.log(ended)`)
    expect(result).toEqual({ code: 0, stdout: "1000\n", stderr: "" })
  })
)

/** The first ten answers reach the client in one write, and then the connection ends. Later connections just echo. */
const tenAtOnce = ({ close, hasGoaway }) =>
  Effect.gen(function* () {
    const [held, pieces] = [[], []]
    const origin = yield* serveHttp2(async (hit, response) => {
      if (held.length === 10) return echo(hit, response)
      if (held.push([hit, response]) < 10) return
      const { session } = response.stream
      for (const [{ body }, it] of held) {
        // Each ping makes the client write, and stop reading meanwhile.
        session.ping(() => {})
        await new Promise((resume) => it.end(`${body}`.padEnd(2000), resume))
      }
      if (hasGoaway) return session.close()
      await Promise.all(held.map(([{ closed }]) => closed))
      setImmediate(() => origin.sockets.forEach((socket) => socket.destroy()))
    })
    const back = (upstream, client) => {
      if (held.length === 10) return upstream.pipe(client)
      upstream.on("data", (piece) => (held.length < 10 ? client.write(piece) : pieces.push(piece)))
      upstream.on("end", () => client.write(Buffer.concat(pieces), () => client[close]()))
    }
    const relay = yield* relayTo(origin, back, { allowHalfOpen: true })
    const { queue } = yield* openQueue({ tls, retry: RetryPolicy.none })
    return (text) => queue.execute(get(relay, post(`${text}`)))
  })

it.scopedLive.each(["end", "resetAndDestroy"])("answers that come all at once with a GOAWAY are kept at %s", (close) =>
  Effect.gen(function* () {
    const ask = yield* tenAtOnce({ close, hasGoaway: true })
    expect(yield* atOnce(times(10, ask))).toEqual(times(10, (n) => `${n}`.padEnd(2000)))
  })
)

it.scopedLive("a POST is not sent on a connection that has ended while its last answers are still being read", () =>
  Effect.gen(function* () {
    const ask = yield* tenAtOnce({ close: "end", hasGoaway: false })
    // The first answer is read before the end is seen, so a later one sets off the POST.
    const answers = yield* atOnce(times(10, (n) => (n === 7 ? Effect.andThen(ask(n), ask("next")) : ask(n))))
    expect(answers).toEqual(times(10, (n) => (n === 7 ? "POST next" : `${n}`.padEnd(2000))))
  })
)
