// Imports 300 records into an API that takes 100 every two seconds. Stop it with Ctrl-C, run it again, and it continues.
// node examples/resumable-import.js [FOLDER]
import { MultiBar } from "cli-progress"
import { Client, Request } from "effect-volley"
import { appendFileSync, mkdirSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { startOrigin } from "./origin.js"

const folder = process.argv[2] ?? join(tmpdir(), "effect-volley-import")
const journal = join(folder, "import.journal")
const database = join(folder, "imported.txt")
mkdirSync(folder, { recursive: true })

// A stand-in for the API. It keeps its records in a file, so that they outlast this process.
const quota = { used: 0, resetsAt: 0 }
const origin = await startOrigin(async (request, response) => {
  const body = Buffer.concat(await request.toArray())
  if (Date.now() >= quota.resetsAt) Object.assign(quota, { used: 0, resetsAt: Date.now() + 2000 })
  quota.used++
  response.setHeader("x-ratelimit-remaining", Math.max(0, 100 - quota.used))
  response.setHeader("x-ratelimit-reset", quota.resetsAt)
  if (quota.used > 100) return response.writeHead(429).end()
  appendFileSync(database, `${body}\n`)
  setTimeout(() => response.writeHead(201).end(), 200)
})

const records = Array.from({ length: 300 }, (_, index) => ({ id: index + 1, name: `Customer ${index + 1}` }))

const screen = new MultiBar({ format: "{bar} {value}/{total} | {status}", stream: process.stdout, noTTYOutput: true })
const bar = screen.create(records.length, 0, { status: "starting" })
// The client logs to console.error, which would write over the bar.
console.error = (line) => screen.log(`${line}\n`)

const showProgress = ({ succeeded, failed, skipped, total, perSecond, waitingUntil }) => {
  const ended = succeeded + failed + skipped
  const left = perSecond > 0 ? `${Math.ceil((total - ended) / perSecond)} s left` : "starting"
  const wait = waitingUntil ? ` | rate limited until ${new Date(waitingUntil).toLocaleTimeString()}` : ""
  bar.update(ended, { status: `${perSecond.toFixed(0)} a second | ${left}${wait}` })
}

const stopScreen = () => {
  screen.update()
  screen.stop()
}

const stop = new AbortController()
process.once("SIGINT", () => stop.abort())

const client = Client.make({ baseUrl: origin, cache: "none", proxy: false })
try {
  const { succeeded, failed, skipped } = await client.batch(records, {
    request: (record) => Request.text("/customers", { method: "POST", json: record }),
    onError: (error, record) => console.error(`Customer ${record.id}: ${error.message}`),
    onProgress: showProgress,
    journal,
    signal: stop.signal
  })
  stopScreen()
  const stored = readFileSync(database, "utf8").trim().split("\n")
  console.log(`Imported ${succeeded}, skipped ${skipped}, failed ${failed}. The API has ${stored.length} records.`)
  // The next run starts from the beginning.
  for (const file of [journal, database]) rmSync(file)
} catch (error) {
  stopScreen()
  if (!stop.signal.aborted) throw error
  console.log("Stopped. Run it again to continue.")
}
