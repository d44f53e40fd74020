import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Client, Request as VolleyRequest, VolleyError } from "effect-volley"
import { hash } from "node:crypto"
import { gzipSync } from "node:zlib"
import { freePort, pour, serve } from "../support/origin.js"
import { times } from "../support/queue.js"
import { launchScript, runScript, temporaryFolder } from "../support/system.js"

const fresh = { "cache-control": "max-age=60" }

const routes = ({ body, headers, method, path, socket }, response) => {
  if (path === "/moved") response.writeHead(302, { location: "/cached" }).end("moved")
  else if (path === "/cached") response.writeHead(200, "Fine", { ...fresh, "set-cookie": ["a=1", "b=2"] }).end("stored")
  else if (path === "/gzip") response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync("unzipped"))
  else if (path === "/endless") pour(response.writeHead(200, fresh))
  else if (path === "/cut")
    response.writeHead(200, { "content-length": 1e6 }).write("x".repeat(200_000), () => socket.end())
  else if (/^\/\d+$/.test(path)) response.writeHead(Number(path.slice(1))).end("status")
  else if (path !== "/held") response.end(`${method} ${headers["content-type"]?.split(";")[0]} ${body}`)
}

/** Runs an async test against a real origin and a client of its own. */
const withClient =
  (test, options = {}) =>
  () =>
    Effect.gen(function* () {
      const origin = yield* serve(routes)
      const client = Client.make({ cache: "memory", ...options })
      yield* Effect.addFinalizer(() => Effect.promise(client.close))
      yield* Effect.promise(() => test(client, origin))
    })

describe.each(["the global fetch", "the client's fetch"])("%s", (name) => {
  const test = (title, run) =>
    it.scopedLive(
      title,
      withClient((client, origin) => run(name.includes("global") ? fetch : client.fetch, origin))
    )

  test("gives a real Response for any status", async (fetch, { hits, url }) => {
    const response = await fetch(new URL("/moved#top", url))
    const facts = { ok: true, status: 200, statusText: "Fine", redirected: true, url: `${url}/cached` }
    expect(response).toBeInstanceOf(Response)
    for (const it of [response.clone(), response]) expect(it).toMatchObject(facts)
    expect([await response.text(), response.headers.getSetCookie()]).toEqual(["stored", ["a=1", "b=2"]])
    expect(await fetch(`${url}/503`)).toMatchObject({ ok: false, status: 503, redirected: false })
    expect(hits).toHaveLength(3)
    expect([(await fetch(`${url}/204`)).body, (await fetch(url, { method: "HEAD" })).body]).toEqual([null, null])
    expect(await (await fetch(`${url}/gzip`)).text()).toBe("unzipped")
  })

  test("takes any body, and a Request", async (fetch, { url }) => {
    const form = new FormData()
    form.append("a", "in a form")
    const post = async (body) => (await fetch(url, { method: "post", body, duplex: "half" })).text()
    expect(await post("é")).toBe("POST text/plain é")
    expect(await post(new URLSearchParams({ a: "b c" }))).toBe("POST application/x-www-form-urlencoded a=b+c")
    expect(await post(Buffer.from("bytes"))).toBe("POST undefined bytes")
    expect(await post(new Blob(["blob"], { type: "a/b" }))).toBe("POST a/b blob")
    expect(await post(new Blob(["stream"]).stream())).toBe("POST undefined stream")
    expect(await post(form)).toMatch(/^POST multipart\/form-data .*in a form/s)
    expect(await (await fetch(new Request(url, { method: "PUT", body: "mine" }))).text()).toBe("PUT text/plain mine")
  })

  test("has redirect modes, and checks integrity", async (fetch, { url }) => {
    expect(await (await fetch(`${url}/moved`, { redirect: "manual" })).text()).toBe("moved")
    await expect(fetch(`${url}/moved`, { redirect: "error" })).rejects.toThrow(TypeError)
    const checked = (text) => fetch(`${url}/cached`, { integrity: `sha256-${hash("sha256", text, "base64")}` })
    expect(await (await checked("stored")).text()).toBe("stored")
    await expect(checked("other")).rejects.toThrow(TypeError)
  })

  test("rejects with a TypeError for bad input and for the network", async (fetch, { url }) => {
    await expect(fetch("nowhere")).rejects.toThrow(TypeError)
    await expect(fetch(url, { body: "on a GET" })).rejects.toThrow(TypeError)
    await expect(fetch(`http://127.0.0.1:${await Effect.runPromise(freePort)}`)).rejects.toThrow("fetch failed")
    await expect((await fetch(`${url}/cut`)).text()).rejects.toThrow(TypeError)
  })

  test("rejects with the signal's reason, before, during and after the headers", async (fetch, origin) => {
    await expect(fetch(origin.url, { signal: AbortSignal.abort() })).rejects.toMatchObject({ name: "AbortError" })
    const [during, after] = times(2, () => new AbortController())
    const request = new Request(`${origin.url}/held`, { signal: during.signal })
    const held = fetch(request)
    await Effect.runPromise(origin.awaitHits(1))
    during.abort("enough")
    await expect(held).rejects.toBe("enough")
    const endless = await fetch(`${origin.url}/endless`, { signal: after.signal })
    after.abort()
    await expect(endless.text()).rejects.toMatchObject({ name: "AbortError" })
    await Promise.all(origin.hits.map(({ closed }) => closed))
    expect(request.signal.aborted).toBe(true)
  })

  test("frees the socket of a cancelled body", async (fetch, { hits, url }) => {
    const reader = (await fetch(`${url}/endless`)).body.getReader()
    expect((await reader.read()).value[0]).toBe(120)
    await reader.cancel()
    await hits[0].closed
  })
})

describe("a client", () => {
  it.scopedLive(
    "shares its cache between fetch, execute and response",
    withClient(async ({ execute, fetch, response }, { hits, url }) => {
      await (await fetch(`${url}/cached`)).text()
      expect(await execute(VolleyRequest.text(`${url}/cached`))).toBe("stored")
      expect((await response(VolleyRequest.text(`${url}/cached`))).source).toBe("cache")
      expect((await fetch(`${url}/cached`, { cache: "only-if-cached" })).headers.has("age")).toBe(true)
      await fetch(`${url}/cached`, { cache: "reload" })
      expect(hits).toHaveLength(2)
    })
  )

  it.scopedLive(
    "retries in execute, and rejects with the tagged error",
    withClient(async ({ execute }, { hits, url }) => {
      await expect(execute(VolleyRequest.text(`${url}/503`))).rejects.toBeInstanceOf(VolleyError.ServerError)
      expect(hits).toHaveLength(3)
    })
  )

  it.scopedLive(
    "fails pending and later requests once it is closed",
    withClient(async ({ close, execute, fetch }, origin) => {
      const pending = execute(VolleyRequest.text(`${origin.url}/held`)).catch((error) => error._tag)
      await Effect.runPromise(origin.awaitHits(1))
      await Promise.all([close(), close()])
      expect(await pending).toBe("CancelledError")
      await expect(fetch(origin.url)).rejects.toMatchObject({ cause: { _tag: "CancelledError" } })
    })
  )

  it.scopedLive(
    "rejects each request for a bad option",
    withClient(
      async ({ execute }, { url }) => {
        await expect(execute(VolleyRequest.text(url))).rejects.toThrow("concurrency must be")
      },
      { concurrency: 0 }
    )
  )

  it.scopedLive("hands events over one by one, and their stream starves nobody", () =>
    Effect.gen(function* () {
      let events
      const origin = yield* serve(({ path }, response) => {
        if (path !== "/events") return response.end("other")
        events = response.writeHead(200, { "content-type": "text/event-stream" })
        events.flushHeaders()
      })
      const { close, fetch } = Client.make({ cache: "memory", concurrency: 1 })
      yield* Effect.addFinalizer(() => Effect.promise(close))
      yield* Effect.promise(async () => {
        const reader = (await fetch(`${origin.url}/events`)).body.pipeThrough(new TextDecoderStream()).getReader()
        expect(await (await fetch(origin.url)).text()).toBe("other")
        for (const event of "123") {
          events.write(event)
          expect((await reader.read()).value).toBe(event)
        }
        await reader.cancel()
      })
    })
  )

  it.scopedLive("frees the socket of a response that is collected unread", () =>
    Effect.gen(function* () {
      const origin = yield* serve(routes)
      yield* launchScript(
        `
        import { Client } from "effect-volley"
        globalThis.client = Client.make({ cache: "memory" })
        void client.fetch("${origin.url}/endless")
        setInterval(gc, 50)`,
        { flags: ["--expose-gc"] }
      )
      yield* Effect.zipRight(origin.awaitHits(1), origin.awaitClosed(0))
      expect(origin.hits[0].socket.destroyed).toBe(true)
    })
  )

  it.scopedLive("that is never closed still stores, refreshes and lets its script end", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ number, path }, response) =>
        path === "/endless"
          ? pour(response)
          : response
              .writeHead(200, { "cache-control": `max-age=${number === 1 ? 0 : 600}, stale-while-revalidate=600` })
              .end(`v${number}`)
      )
      const script = (use) =>
        runScript(`
        import { Client } from "effect-volley"
        const { fetch } = Client.make({ cache: { directory: ${JSON.stringify(directory)} } })
        console.log(${use})`)
      const directory = yield* temporaryFolder
      const runs = yield* Effect.all(times(3, () => script(`await (await fetch("${origin.url}")).text()`)))
      expect(runs.map(({ stdout }) => stdout.trim())).toEqual(["v1", "v1", "v2"])
      expect(origin.hits).toHaveLength(2)
      expect(yield* script(`(await fetch("${origin.url}/endless")).status`)).toMatchObject({ code: 0, stdout: "200\n" })
    })
  )
})
