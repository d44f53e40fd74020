// Runs import.js against a tracker that refuses requests and goes down. It kills the import, runs it again, and counts.
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { say } from "./screen.js"
import { startTracker } from "./tracker.js"

const ISSUES = 200
const OUTAGE_AT_RECORD = 150
const KILL_AT_RECORD = 260

const folder = mkdtempSync(join(tmpdir(), "effect-volley-migration-"))
process.on("exit", () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }))
process.on("SIGINT", () => process.exit(130))

const { events, goDown, records, url } = await startTracker()
const script = fileURLToPath(new URL("import.js", import.meta.url))
const startImport = () => spawn(process.execPath, [script, url, folder, String(ISSUES)], { stdio: "inherit" })

const awaitRecords = async (count) => {
  while (records.length < count) await once(events, "created")
}

say(`Importing ${ISSUES} issues, each with a comment, with examples/migration/import.js.`)
events.once("refused", () => say("The tracker answers 429. The import was not told its rate limit, and finds it."))
const first = startImport()

await awaitRecords(OUTAGE_AT_RECORD)
say("The tracker goes down for three seconds.")
await goDown(3000)
say("The tracker is back.")

await awaitRecords(KILL_AT_RECORD)
first.kill("SIGKILL")
await once(first, "exit")
say("The import is killed with SIGKILL, while writes are in flight. It is started again.")

const searches = []
events.on("searched", (found) => searches.push(found.length > 0))
await once(startImport(), "exit")
say(`It asked the tracker about ${searches.length} writes in doubt, and found ${searches.filter(Boolean).length}.`)

const issues = records.filter(({ path }) => path === "/issues").length
const doubles = records.length - new Set(records.map(({ path, title }) => `${path} ${title}`)).size
const rows = readFileSync(join(folder, "created.ndjson"), "utf8").trimEnd().split("\n")
say(`The tracker counts ${issues} issues, ${records.length - issues} comments and ${doubles} duplicates.`)
say(`The output has ${rows.length} rows.`)
