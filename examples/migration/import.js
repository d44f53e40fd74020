// Imports issues, each with a comment. However often it is killed and run again, the tracker gets each of them once.
// story.js runs it as: node import.js URL FOLDER COUNT
import { Client, Request } from "effect-volley"
import { join } from "node:path"
import { drawProgress, say } from "./screen.js"

const [baseUrl, folder, count] = process.argv.slice(2)
const rows = Array.from({ length: Number(count) }, (_, index) => ({ id: index + 1, title: `Issue ${index + 1}` }))

// The client logs each wait to console.error. Here the bar shows those.
console.error = () => {}
const client = Client.make({ baseUrl, cache: "none", proxy: false })

const create = (path, title) => client.execute(Request.json(path, { method: "POST", json: { title } }))

const find = async (path, title) => {
  const [found] = await client.execute(Request.json(path, { urlParams: { title } }))
  return found
}

const importRow = async ({ id, title }, { emit, step }) => {
  const issue = await step("issue", () => create("/issues", title), { reconcile: () => find("/issues", title) })

  const comments = `/issues/${issue.number}/comments`
  await step("comment", () => create(comments, "Imported"), { reconcile: () => find(comments, "Imported") })
  emit({ id, number: issue.number })
}

const { failed, skipped, succeeded } = await client.forEach(rows, importRow, {
  key: (row) => row.id,
  concurrency: 16,
  journal: join(folder, "import.journal"),
  output: join(folder, "created.ndjson"),
  onProgress: drawProgress,
  onError: (error, row) => say(`${row.title} is left for the next run: ${error.message}`)
})
say(`The import has ended: ${succeeded} imported, ${skipped} skipped as done, ${failed} failed.`)
