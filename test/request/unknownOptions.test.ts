import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Cache, Parser, Request, RetryPolicy, Volley } from "effect-volley"
import * as Image from "effect-volley/Image"
import { A, get, openQueue, scripted, times } from "../support/queue.js"
import { runScript, temporaryFolder } from "../support/system.js"

const plain = () => get("/x")

it.scoped.each([
  ["concurency", "concurrency", () => ({ concurency: 1 }), plain],
  ["baseURL", "baseUrl", () => ({ baseURL: A }), plain],
  ["prefixUrl", "baseUrl", () => ({ prefixUrl: A }), plain],
  ["rates", "rate", () => ({ perOrigin: { rates: 1 } }), plain],
  ["burst", "limit", () => ({ perOrigin: { rate: { limit: 9, interval: 1, burst: 1 } } }), plain],
  ["directroy", "directory", (directory) => ({ cache: { directory, directroy: "c" } }), plain],
  ["maxbytes", "maxBytes", () => ({ cache: Cache.layerMemory({ maxbytes: 1 }) }), plain],
  ["maxRetry", "maxRetries", () => ({ retry: RetryPolicy.make({ maxRetry: 1 }) }), plain],
  ["timout", "timeout", () => ({}), () => get("/x", { timout: 5 })],
  ["timeout", "retry, a RetryPolicy", () => ({ timeout: 5 }), plain],
  ["searchParams", "urlParams", () => ({}), () => get("/x", { searchParams: {} })],
  ["hrad", "hard", () => ({}), () => get("/x", { freshness: { soft: 1, hrad: 2 } })],
  ["charSet", "charset", () => ({}), () => Request.make(A, Parser.withOptions(Parser.text, { charSet: "utf-8" }))]
])("%s gives one warning that names %s", ([slip, nearest, optionsOf, requestOf]) =>
  Effect.gen(function* () {
    const { logs, queue } = yield* scripted({ "*": { body: "ok" } }, optionsOf(yield* temporaryFolder))
    expect(yield* Effect.all(times(3, () => Effect.suspend(() => queue.execute(requestOf()))))).toEqual([
      "ok",
      "ok",
      "ok"
    ])
    expect(logs).toEqual([expect.stringMatching(new RegExp(`^WARN "${slip}" .*nearest is ${nearest}$`))])
  })
)

it.scoped("known options give none, whichever part they are for", () =>
  Effect.gen(function* () {
    Image.request(A, { maxWidth: 1, tag: 1 })
    const { logs } = yield* openQueue({
      ...Volley.classic,
      cache: "none",
      proxy: false,
      tls: { ciphers: "DEFAULT" },
      unset: undefined
    })
    expect(logs).toEqual([])
  })
)

it.scopedLive("with no home folder the default cache is in memory", () =>
  Effect.gen(function* () {
    const { stderr, stdout } = yield* runScript(`
      import { syncBuiltinESMExports } from "node:module"
      import os from "node:os"
      delete process.env.XDG_CACHE_HOME
      os.homedir = () => { throw new Error("no home") }
      syncBuiltinESMExports()
      const { Client, Request } = await import("effect-volley")
      const { makeStack } = await import("effect-volley/Testing")
      const client = Client.make({ stack: makeStack({ "*": { headers: { "cache-control": "max-age=60" } } }).layer })
      for (const _ of [1, 2]) console.log((await client.response(Request.text("${A}"))).source)`)
    expect([stdout, stderr]).toEqual(["network\ncache\n", expect.stringContaining("no home folder")])
  })
)
