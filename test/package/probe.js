/** What every host must be able to do with the installed package. It is copied beside that, and given its origins. */
import * as Effect from "effect/Effect"
import { Client, HttpStack, Parser, Request, RetryPolicy } from "effect-volley"
import assert from "node:assert/strict"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import process from "node:process"

const { ca, folder, h1, h2, plain, proxy } = JSON.parse(process.env.PROBE)
const options = { cache: { directory: folder }, tls: { ca }, proxy: false, retry: RetryPolicy.make({ maxRetries: 0 }) }
const BIG = 3_000_000

const checksAt = (url, { download, execute, fetch, response }) => ({
  gzip: async () => assert.deepEqual(await execute(Request.json(`${url}/gzip`)), { name: "Zoë" }),
  xml: async () => assert.equal((await execute(Request.make(`${url}/xml`, Parser.xml))).name, "feed"),
  cache: async () => {
    const sources = await Promise.all([1, 2].map(() => response(Request.text(`${url}/fresh`))))
    assert.deepEqual(
      [...sources, await response(Request.text(`${url}/fresh`))].map((it) => it.source),
      ["network", "network", "cache"]
    )
  },
  post: async () => assert.equal(await (await fetch(`${url}/echo`, { method: "POST", body: "é" })).text(), "é"),
  upload: async () =>
    assert.equal(
      (await (await fetch(`${url}/echo`, { method: "PUT", body: new Blob([new Uint8Array(BIG)]) })).blob()).size,
      BIG
    ),
  many: async () => {
    const bodies = Array.from({ length: 200 }, (_, index) => String(index))
    assert.deepEqual(
      await Promise.all(bodies.map(async (body) => (await fetch(`${url}/echo`, { method: "POST", body })).text())),
      bodies
    )
  },
  download: async () =>
    assert.equal(
      readFileSync((await download(Request.bytes(`${url}/big`), join(folder, "file"))).value.path).length,
      BIG
    ),
  cut: () => assert.rejects(execute(Request.text(`${url}/cut`)), { _tag: "NetworkError" }),
  abort: () => assert.rejects(fetch(`${url}/hang`, { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" })
})

const withClient = async (more, use) => {
  const client = Client.make({ ...options, ...more })
  await use(client).finally(client.close)
}

/** Each Node's fetch has its own undici, and Bun and Deno have none. */
const fetchOnDispatcher = async (url, dispatcher) => {
  if (process.versions.bun || process.versions.deno) return
  const response = await fetch(`${url}/fresh`, { dispatcher })
  assert.match(response.headers.get("cache-control"), /max-age/)
  await response.text()
  assert.equal(await (await fetch(`${url}/echo`, { dispatcher, method: "POST", body: "é" })).text(), "é")
}

const withDispatcher = (use) => {
  const making = HttpStack.makeDispatcher({ tls: { ca }, proxy: false })
  return Effect.runPromise(Effect.scoped(Effect.flatMap(making, (dispatcher) => Effect.promise(() => use(dispatcher)))))
}

const failures = []
const check = (name, run) => run().catch((error) => failures.push(`${name}: ${error.message}`))

const main = async () => {
  for (const [protocol, url] of Object.entries({ plain, h1, h2 })) {
    await withClient({}, async (client) => {
      for (const [name, run] of Object.entries(checksAt(url, client))) await check(`${protocol} ${name}`, run)
    })
    await check(`${protocol} dispatcher`, () => withDispatcher((dispatcher) => fetchOnDispatcher(url, dispatcher)))
    await check(`${protocol} disk`, () =>
      withClient({}, async ({ response }) =>
        assert.equal((await response(Request.text(`${url}/fresh`))).source, "cache")
      )
    )
  }
  await check("tunnel", () =>
    withClient({ proxy: { https: proxy, noProxy: "" } }, (client) => checksAt(h2, client).gzip())
  )
  await check("untrusted", () =>
    withClient({ tls: undefined }, ({ execute }) =>
      assert.rejects(execute(Request.text(`${h1}/gzip`)), { _tag: "NoConnectionError" })
    )
  )
  // Left open, to show that the process ends by itself.
  await check("unclosed", () => checksAt(plain, Client.make(options)).gzip())
  console.log(failures.join("\n") || "ok")
}

main()
