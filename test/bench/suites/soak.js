import assert from "node:assert/strict"
import {
  freePort,
  judge,
  pathOf,
  runWorker,
  startServer,
  temporaryFolder,
  trustedCertificate
} from "../support/system.js"

const COUNT = 300_000
const MOST_GROWTH = 1.1

const runSoak = async (leaks) => {
  const ports = [await freePort(), await freePort()]
  const origins = [`http://127.0.0.1:${ports[0]}`, `https://127.0.0.1:${ports[1]}`]
  const readFaults = async () => (await fetch(`${origins[0]}/faults`)).json()
  await startServer(
    process.execPath,
    [pathOf("support/soakOrigin.js"), JSON.stringify({ ...(await trustedCertificate()), ports })],
    readFaults
  )
  const input = { origins, count: COUNT, leaks, directory: temporaryFolder() }
  const { hangs, outcomes, pending, samples, wallMillis } = await runWorker("soak", input, ["--expose-gc"])
  const faults = { ...(await readFaults()), hangs }
  console.log(`Soak: ${COUNT} requests in ${(wallMillis / 1000).toFixed(0)} s`, outcomes, faults)
  console.log(`  MiB of heap and buffers: ${samples.map((it) => it.heapMib.toFixed(1)).join(" ")}`)
  console.log(`  descriptors: ${samples.map((it) => it.descriptors).join(" ")}`)
  const ended = Object.values(outcomes).reduce((sum, it) => sum + it)
  assert.deepEqual([ended, outcomes.wrong, outcomes.ParseError, pending], [COUNT, undefined, undefined, 0])
  assert.ok(
    Object.values(faults).every((count) => count > 0),
    "every kind of fault has come"
  )
  // The first sample is from before the bounded caches are full.
  const growth = (name) => samples.at(-1)[name] / Math.max(...samples.slice(1, 4).map((it) => it[name]))
  return { heap: growth("heapMib"), descriptors: growth("descriptors") }
}

export const soak = async () => {
  const { descriptors, heap } = await runSoak(false)
  judge("heap, the last sample over the early ones", heap, { atMost: MOST_GROWTH })
  judge("descriptors, the same", descriptors, { atMost: 1.25 })
}

/** Shows that the soak's measure finds a leak. */
export const leak = async () => {
  judge("heap with a planted leak, the last sample over the early ones", (await runSoak(true)).heap, {
    atLeast: MOST_GROWTH
  })
}
