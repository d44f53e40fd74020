/** Workers that share a job through a Redis journal: their speed, and what they ask of Redis. */
import assert from "node:assert/strict"
import { once } from "node:events"
import { createServer } from "node:http"
import { startRedis } from "../support/redis.js"
import { interleaved, judge, runWorker } from "../support/system.js"

/** It answers "/ready" once all the workers have asked, so that they start together, and resets the counts then. */
const startLedger = async ({ client }) => {
  const ledger = { writes: [], delayMillis: 0, size: 0, startedAt: 0 }
  const ready = []
  const onReady = async (response) => {
    ready.push(response)
    if (ready.length < ledger.size) return
    await client.configResetStat()
    ledger.startedAt = Date.now()
    for (const waiting of ready.splice(0)) waiting.end()
  }
  const server = createServer((request, response) => {
    if (request.url === "/ready") return onReady(response)
    if (request.url === "/warm-up") return response.end("{}")
    const answer = JSON.stringify({ id: ledger.writes.push(request.url) })
    if (ledger.delayMillis === 0) response.end(answer)
    else setTimeout(() => response.end(answer), ledger.delayMillis)
  })
  await once(server.listen(0, "127.0.0.1").unref(), "listening")
  return Object.assign(ledger, { url: `http://127.0.0.1:${server.address().port}` })
}

const sum = (values) => values.reduce((total, value) => total + value, 0)

/** Runs the job, and gives its figures for each item. `isRerun` keeps the journal, so that every item is skipped. */
const runJob = async ({ client, url: redis }, ledger, { concurrency, count, delayMillis, isRerun, size }) => {
  if (!isRerun) await client.flushAll()
  Object.assign(ledger, { writes: [], delayMillis, size })
  const input = { concurrency, count, redis, url: ledger.url }
  const endings = await Promise.all(Array.from({ length: size }, () => runWorker("journalWorker", input)))
  const expected = isRerun ? 0 : 2 * count
  assert.deepEqual([ledger.writes.length, new Set(ledger.writes).size], [expected, expected])

  const stats = await client.info("all")
  const each = (name) => Number(new RegExp(`${name}(\\d+)`).exec(stats)[1]) / count
  const keys = await client.keys("*{bench}*")
  const sizes = await Promise.all(keys.map((key) => client.sendCommand(["MEMORY", "USAGE", key, "SAMPLES", "0"])))
  return {
    perSecond: (1000 * count) / (Math.max(...endings.map(({ endedAt }) => endedAt)) - ledger.startedAt),
    calls: each("cmdstat_evalsha:calls="),
    commands: each("total_commands_processed:"),
    micros: each("cmdstat_evalsha:calls=\\d+,usec="),
    bytes: sum(sizes) / count
  }
}

const show = (label, { bytes, calls, commands, micros, perSecond }) =>
  console.log(
    `  ${label.padEnd(16)}${perSecond.toFixed(0).padStart(7)} a second; for each item ${calls.toFixed(3)} calls, ` +
      `${commands.toFixed(1)} commands with those in scripts, ${micros.toFixed(1)} µs in Redis, ${bytes.toFixed(0)} bytes`
  )

export const workers = async ({ rounds }) => {
  const redis = await startRedis("--appendonly", "yes")
  const ledger = await startLedger(redis)

  console.log("800 items of two writes, at an origin that takes 50 ms, with 8 items at once in each worker")
  const slow = { count: 800, concurrency: 8, delayMillis: 50 }
  const bySize = await interleaved([1, 2, 4, 8], rounds, (size) => runJob(redis, ledger, { ...slow, size }))
  for (const [size, result] of Object.entries(bySize)) show(`${size} workers`, result)
  judge("4 workers, times one", bySize[4].perSecond / bySize[1].perSecond, { atLeast: 3 })

  console.log("One worker with 64 items at once, at an origin that answers at once")
  const fast = { size: 1, concurrency: 64, delayMillis: 0 }
  const few = await runJob(redis, ledger, { ...fast, count: 10_000 })
  const many = await runJob(redis, ledger, { ...fast, count: 100_000 })
  show("10,000 items", few)
  show("100,000 items", many)
  show("those skipped", await runJob(redis, ledger, { ...fast, count: 100_000, isRerun: true }))
  judge("commands for each of 100,000 items, times that for 10,000", many.commands / few.commands, { atMost: 1.1 })
  judge("bytes in Redis for each finished item", Math.max(few.bytes, many.bytes), { atMost: 150 })
  redis.client.destroy()
}
