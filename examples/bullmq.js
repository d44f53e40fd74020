// Three BullMQ workers import 30 customers, on one journal and at one rate. One of them is killed in mid-job, BullMQ hands
// its jobs to the others, and nothing is created twice. It starts a redis-server of its own, which must be installed.
// npm run example:bullmq
import { Queue } from "bullmq"
import { fork, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { json } from "node:stream/consumers"
import { setTimeout } from "node:timers/promises"
import { createClient } from "redis"
import { startOrigin } from "./origin.js"

const CUSTOMERS = 30

const folder = mkdtempSync(join(tmpdir(), "effect-volley-bullmq-"))
const children = []
process.on("SIGINT", () => process.exit(1))
process.on("SIGTERM", () => process.exit(1))
process.on("exit", () => {
  // Redis goes last, or the workers would report that it has gone.
  for (const child of children.toReversed()) child.kill("SIGKILL")
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
})

const startRedis = async () => {
  const probe = createServer().listen(0, "127.0.0.1")
  await once(probe, "listening")
  const { port } = probe.address()
  await once(probe.close(), "close")
  const flags = ["--bind", "127.0.0.1", "--port", String(port), "--dir", folder, "--appendonly", "yes"]
  children.push(spawn("redis-server", flags, { stdio: "ignore" }))
  return `redis://127.0.0.1:${port}`
}

// A stand-in for the API. It kills the sender of the 20th record, before that worker can hear the answer.
const records = []
const api = await startOrigin(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://api")
  if (request.method === "GET") {
    const found = records.find(({ path, name }) => path === pathname && name === searchParams.get("name"))
    return response.end(JSON.stringify(found ?? null))
  }
  const body = await json(request).catch(() => undefined)
  if (body === undefined) return
  const record = { id: records.length + 1, path: pathname, name: body.name }
  records.push(record)
  if (record.id === 20) {
    children.find(({ pid }) => pid === body.worker).kill("SIGKILL")
    console.log(`Killed the worker that was creating ${record.name}.`)
  }
  await setTimeout(50)
  response.end(JSON.stringify(record))
})

const url = await startRedis()
// The client tries again until the server is up.
const connection = createClient({ url }).on("error", () => {})
await connection.connect()

const queue = new Queue("customers", { connection })
for (let id = 1; id <= CUSTOMERS; id++) await queue.add("import", { id, name: `Customer ${id}` })
for (let count = 0; count < 3; count++) children.push(fork(new URL("bullmq-worker.js", import.meta.url), [url, api]))

while ((await queue.getJobCountByTypes("completed", "failed")) < CUSTOMERS) await setTimeout(100)

const completed = await queue.getCompleted()
const handedOn = completed.filter((job) => job.attemptsStarted > 1)
const different = new Set(records.map(({ name }) => name))
console.log(`${completed.length} jobs are complete, and BullMQ handed ${handedOn.length} of them to a second worker.`)
console.log(`The API has ${records.length} records, of which ${records.length - different.size} are doubles.`)
process.exit()
