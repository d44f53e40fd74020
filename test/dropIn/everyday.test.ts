import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Client, Request } from "effect-volley"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { gzipSync } from "node:zlib"
import { afterEach, vi } from "vitest"
import { freePort, serve } from "../support/origin.js"
import { temporaryFolder } from "../support/system.js"

const routes = ({ body, number, path }, response) => {
  if (path === "/hang") return
  if (path === "/moved") return response.writeHead(307, { location: "/gzip", "set-cookie": ["a=1", "b=2"] }).end()
  if (path === "/gzip") return response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(`got ${body}`))
  response.writeHead(200, { "cache-control": "max-age=60", link: `</${number + 1}>; rel=next` }).end(String(number))
}

const withClient =
  (test, options = {}) =>
  () =>
    Effect.gen(function* () {
      const [origin, folder, port] = yield* Effect.all([serve(routes), temporaryFolder, freePort])
      const client = Client.make({ cache: "memory", baseUrl: origin.url, ...options })
      yield* Effect.addFinalizer(() => Effect.promise(client.close))
      yield* Effect.promise(() => test(client, { origin, folder, closed: `http://127.0.0.1:${port}` }))
    })

const all = async (iterable) => {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

describe("a Client", () => {
  it.scopedLive(
    "pages, lists and invalidates",
    withClient(async ({ cacheEntries, clearCache, invalidate, invalidatePrefix, pages }, { origin }) => {
      const paths = async () =>
        (await all(cacheEntries()))
          .map(({ url }) => url.slice(origin.url.length))
          .sort()
          .join()
      for await (const { value } of pages(Request.text("/1"))) if (value === "4") break
      const seen = [await paths()]
      for (const drop of [() => invalidate("/1"), () => invalidatePrefix("/2"), clearCache])
        seen.push(await drop().then(paths))
      expect([seen, origin.hits.length]).toEqual([["/1,/2,/3,/4", "/2,/3,/4", "/3,/4", ""], 4])
    })
  )

  it.scopedLive(
    "stops paging at a signal",
    withClient(async ({ pages }) => {
      const signal = AbortSignal.timeout(50)
      await expect(all(pages(Request.text("/1"), { signal, next: () => "/hang" }))).rejects.toMatchObject({
        name: "TimeoutError"
      })
    })
  )

  it.scopedLive(
    "downloads",
    withClient(async ({ download }, { folder }) => {
      const [path, seen] = [join(folder, "file"), []]
      const { value } = await download(Request.bytes("/1"), path, {
        onProgress: async (it) => seen.push(it.receivedBytes)
      })
      expect([value, readFileSync(path, "utf8"), seen.at(-1)]).toEqual([{ path, bytes: 1 }, "1", 1])
    })
  )

  it.scopedLive(
    "cancels by tag, and closes when it is disposed of",
    withClient(async (client) => {
      const tagOf = (tag) => client.execute(Request.text("/hang", { tag })).catch((error) => error._tag)
      const endings = [tagOf("a"), tagOf("b")]
      expect(await client.cancel("a")).toBe(1)
      await client[Symbol.asyncDispose]()
      expect(await Promise.all(endings)).toEqual(["CancelledError", "CancelledError"])
    })
  )
})

describe('stack: "fetch"', () => {
  const options = { stack: "fetch" }
  afterEach(() => vi.unstubAllGlobals())

  it.scopedLive(
    "leaves redirects and cookies to the queue, and decodes once",
    withClient(async ({ execute, fetch, response }, { closed }) => {
      expect(await (await fetch("/moved", { method: "POST", body: new Blob(["a"]) })).text()).toBe("got a")
      expect((await response(Request.text("/moved", { redirect: "manual" }))).setCookies).toEqual(["a=1", "b=2"])
      await expect(execute(Request.text(closed, { method: "POST" }))).rejects.toMatchObject({
        _tag: "NoConnectionError"
      })
    }, options)
  )

  it.scopedLive(
    "uses the global fetch of the moment",
    withClient(async ({ execute }) => {
      vi.stubGlobal("fetch", async () => new Response("mocked"))
      expect(await execute(Request.text("/1"))).toBe("mocked")
    }, options)
  )

  it.scopedLive(
    "does not call itself when it has become the global one",
    withClient(async (client) => {
      vi.stubGlobal("fetch", client.fetch)
      expect([await (await fetch("/1")).text(), await (await fetch("data:,a")).text()]).toEqual(["1", "a"])
    }, options)
  )
})
