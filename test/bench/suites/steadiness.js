import assert from "node:assert/strict"
import { join } from "node:path"
import { freePort, judge, pathOf, runWorker, startServer, temporaryFolder } from "../support/system.js"

const startRoughOrigin = async () => {
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  await startServer(process.execPath, [pathOf("support/roughOrigin.js"), String(port)], () => fetch(`${url}/body/0`))
  return url
}

export const download = async () => {
  const result = await runWorker("download", { url: await startRoughOrigin(), path: join(temporaryFolder(), "file") })
  assert.equal(result.bytes, 2 ** 30)
  console.log(`A 1 GiB download took ${(result.millis / 1000).toFixed(1)} s`)
  judge("MiB of resident memory added", result.addedMib, { atMost: 100 })
}

// The limit's name, two sizes within it, and one past it.
const LIMITS = {
  body: ["maxBodyBytes", 16, 64, 1e6],
  gzip: ["maxBodyBytes", 16, 64, 1e6],
  headers: ["maxHeaderBytes", 15, 60, 10_000],
  redirects: ["redirects", 5, 20, 1e6],
  encodings: ["contentEncodings", 1, 4, 1000],
  xml: ["maxXmlDepth", 64, 256, 1e6],
  image: ["maxPixels", 16, 64, 200],
  pending: ["maxPending", 2500, 10_000, 10_001]
}

export const limits = async () => {
  const url = await startRoughOrigin()
  console.log("Limits under a heap of 128 MiB: a quarter of the limit, about the limit, and past it")
  for (const [route, [limit, ...sizes]] of Object.entries(LIMITS)) {
    const { results } = await runWorker("limit", { url, route, sizes }, ["--max-old-space-size=128"])
    assert.deepEqual(
      results.map((it) => [it.error, it.limit]),
      [
        [undefined, undefined],
        [undefined, undefined],
        ["LimitError", limit]
      ]
    )
    console.log(
      `  ${route.padEnd(12)}${results.map((it) => `${it.size}: ${it.millis.toFixed(0)} ms`.padEnd(22)).join("")}`
    )
  }
}
