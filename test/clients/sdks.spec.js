import { createClient } from "@supabase/supabase-js"
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { test } from "node:test"
import { promisify } from "node:util"
import { Octokit } from "octokit"
import OpenAI from "openai"
import { makeScratch } from "../support/checks.js"
import { recipeOf } from "../support/manual.js"
import { fresh, setUp } from "./support.js"

const quick = { timeout: 30_000 }

test("Octokit pages, revalidates by ETag, and gets its errors", quick, async (t) => {
  const { fetch, hits, url } = await setUp(t, (hit, json, response) => {
    if (hit.url.includes("missing")) return json({ message: "Not Found" }, {}, 404)
    if (hit.headers["if-none-match"]) return response.writeHead(304).end()
    const link = hit.url.includes("page=2") ? {} : { link: `<${url}/repos/o/r/issues?page=2>; rel="next"` }
    json([{ id: hit.url.length }], { etag: '"1"', "cache-control": "no-cache", ...link })
  })
  const octokit = new Octokit({ auth: "t", baseUrl: url, request: { fetch }, throttle: { enabled: false } })
  const list = () => octokit.paginate("GET /repos/o/r/issues")
  assert.deepEqual([await list(), await list()], Array(2).fill([{ id: 17 }, { id: 24 }]))
  assert.deepEqual(
    hits.map(({ headers }) => headers["if-none-match"]),
    [undefined, undefined, '"1"', '"1"']
  )
  await assert.rejects(octokit.request("GET /missing"), { status: 404, message: /Not Found/ })
})

const chat = { model: "m", messages: [] }
const event = (content) => `data: ${JSON.stringify({ choices: [{ delta: { content } }] })}\n\n`

test("openai streams each event as it comes, and leaving the loop ends the exchange", quick, async (t) => {
  let stream
  const { fetch, url } = await setUp(t, (_, __, response) =>
    (stream = response).writeHead(200, { "content-type": "text/event-stream" }).write(event("1"))
  )
  const seen = []
  const chunks = await new OpenAI({ apiKey: "k", baseURL: url, fetch }).chat.completions.create({
    ...chat,
    stream: true
  })
  const closed = once(stream, "close")
  for await (const { choices } of chunks) {
    if (seen.push(choices[0].delta.content) === 3) break
    stream.write(event(String(seen.length + 1)))
  }
  await closed
  assert.deepEqual(seen, ["1", "2", "3"])
})

test("the recipe for an SDK waits out a 429, and asks nothing again in a second run", quick, async (t) => {
  const { hits, url } = await setUp(t, (_, json) =>
    hits.length === 1
      ? json({}, { "retry-after-ms": "5" }, 429)
      : json({ choices: [{ message: { content: "It is." } }] })
  )
  const folder = makeScratch("sdk")
  const script = `process.chdir(${JSON.stringify(folder)})\n${recipeOf("Keep an SDK within its rate limit")}`
  const options = { cwd: new URL(".", import.meta.url), env: { OPENAI_API_KEY: "k", OPENAI_BASE_URL: url } }
  const run = () => promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], options)
  assert.match((await run()).stdout, /succeeded: 2/)
  assert.match((await run()).stdout, /skipped: 2/)
  const answers = readFileSync(join(folder, "answers.ndjson"), "utf8").match(/"answer":"It is."/g)
  assert.deepEqual([hits.length, answers.length], [3, 2])
})

test("openai has 100 slow requests under way at once", quick, async (t) => {
  const waiting = []
  const { fetch, url } = await setUp(t, ({ body }, json) => {
    if (waiting.push(() => json({ id: JSON.parse(body).user })) === 100) waiting.forEach((answer) => answer())
  })
  const openai = new OpenAI({ apiKey: "k", baseURL: url, fetch })
  const users = Array.from({ length: 100 }, (_, index) => String(index))
  assert.deepEqual(
    await Promise.all(users.map(async (user) => (await openai.chat.completions.create({ ...chat, user })).id)),
    users
  )
})

test("supabase-js keeps keys apart, sees its own writes, and uploads", quick, async (t) => {
  const rows = []
  const { fetch, hits, url } = await setUp(t, ({ body, headers, method, url }, json) => {
    if (url.startsWith("/storage")) return json({ Key: "k" })
    if (method === "POST") return (rows.push(JSON.parse(body)), json(null, {}, 201))
    json([{ key: headers.apikey }, ...rows], rows.length > 0 ? fresh : { "last-modified": new Date(0).toUTCString() })
  })
  // Node 20 has no WebSocket, and none is opened.
  const as = (key) => createClient(url, key, { global: { fetch }, realtime: { transport: class {} } })
  const read = async (key) => (await as(key).from("notes").select()).data
  assert.deepEqual(await read("a"), [{ key: "a" }])
  await as("a").from("notes").insert({ id: 1 })
  assert.deepEqual(
    [await read("a"), await read("b")],
    [
      [{ key: "a" }, { id: 1 }],
      [{ key: "b" }, { id: 1 }]
    ]
  )
  assert.equal(
    (
      await as("a")
        .storage.from("files")
        .upload("x.txt", new Blob(["hello"]))
    ).error,
    null
  )
  assert.match(hits.at(-1).body, /hello/)
})
