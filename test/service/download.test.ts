import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { RetryPolicy } from "effect-volley"
import { randomBytes } from "node:crypto"
import { readdirSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { gzipSync } from "node:zlib"
import { pour, serve } from "../support/origin.js"
import { get, openQueue, settle, start } from "../support/queue.js"
import { runScript, temporaryFolder } from "../support/system.js"

const file = randomBytes(1_000_000)
const changed = randomBytes(700_000)

const open = (handler) =>
  Effect.gen(function* () {
    const origin = yield* serve(handler)
    const retry = RetryPolicy.make({ schedule: Schedule.recurs(1) })
    const { queue } = yield* openQueue({ retry, maxBodyBytes: 1000 })
    const folder = yield* temporaryFolder
    const path = join(folder, "file")
    writeFileSync(path, "before")
    const download = (options = {}, to = path) => queue.download(get(origin.url, { tag: "download" }), to, options)
    const holds = (bytes) => readdirSync(folder).join() === "file" && readFileSync(path).equals(Buffer.from(bytes))
    return { origin, queue, path, download, holds }
  })

/** Serves a range if asked, and hangs up after `upTo` bytes. */
const send = ({ headers, socket }, response, bytes, { etag = '"1"', ranges = true, upTo = Infinity } = {}) => {
  const from = ranges ? Number(/\d+/.exec(headers.range ?? "0")[0]) : 0
  const rest = bytes.subarray(from)
  if (from > 0) response.setHeader("content-range", `bytes ${from}-${bytes.length - 1}/${bytes.length}`)
  response.writeHead(from > 0 ? 206 : 200, { etag, "content-length": rest.length })
  if (upTo < rest.length) response.write(rest.subarray(0, upTo), () => socket.end())
  else response.end(rest)
}

it.scopedLive("saves a body past the size limit, and reports its progress", () =>
  Effect.gen(function* () {
    const { download, holds, path } = yield* open((hit, response) => send(hit, response, file))
    const reports = []
    const response = yield* download({ onProgress: (progress) => void reports.push(progress) })
    expect([response.value, response.status, holds(file)]).toEqual([{ path, bytes: 1e6 }, 200, true])
    expect([reports[0], reports.at(-1)]).toEqual([0, 1e6].map((receivedBytes) => ({ receivedBytes, totalBytes: 1e6 })))
    expect(reports.length).toBeGreaterThan(3)
  })
)

it.scopedLive("resumes after every break that brought it further", () =>
  Effect.gen(function* () {
    const { download, holds, origin } = yield* open((hit, response) => send(hit, response, file, { upTo: 300_000 }))
    expect([(yield* download()).status, holds(file)]).toEqual([200, true])
    expect(origin.hits.length).toBeGreaterThanOrEqual(4)
    for (const { headers } of origin.hits.slice(1)) {
      expect(headers).toMatchObject({ range: expect.stringMatching(/^bytes=[1-9]\d*-$/), "if-range": '"1"' })
    }
  })
)

it.scopedLive.each([
  ["honours If-Range", { etag: '"2"', ranges: false }],
  ["ignores If-Range", { etag: '"2"' }]
])("starts again when the file changed on a server that %s", ([, later]) =>
  Effect.gen(function* () {
    const { download, holds } = yield* open((hit, response) =>
      hit.number === 1 ? send(hit, response, file, { upTo: 300_000 }) : send(hit, response, changed, later)
    )
    expect([(yield* download()).value.bytes, holds(changed)]).toEqual([700_000, true])
  })
)

it.scopedLive("does not resume by a weak ETag, or within compressed bytes", () =>
  Effect.gen(function* () {
    for (const gzip of [false, true]) {
      const { download, holds, origin } = yield* open((hit, response) => {
        if (gzip) response.setHeader("content-encoding", "gzip")
        send(hit, response, gzip ? gzipSync(file) : file, {
          etag: gzip ? '"1"' : 'W/"1"',
          upTo: hit.number === 1 ? 300_000 : Infinity
        })
      })
      yield* download()
      expect([origin.hits[1].headers.range, holds(file)]).toEqual([undefined, true])
    }
  })
)

it.scopedLive.each([
  ["ClientError", (_, response) => response.writeHead(404).end("gone")],
  ["LimitError", (_, response) => response.writeHead(404).end("a long page".repeat(50_000))],
  ["NetworkError", (hit, response) => send(hit, response, file, { ranges: false, upTo: 100 })]
])("leaves the existing file alone when it fails (%#)", ([tag, handler]) =>
  Effect.gen(function* () {
    const { download, holds } = yield* open(handler)
    expect([(yield* Effect.flip(download()))._tag, holds("before")]).toEqual([tag, true])
  })
)

it.scopedLive("says so before sending when the file cannot be written", () =>
  Effect.gen(function* () {
    const { download, origin, path } = yield* open(() => {})
    for (const to of [join(path, "under a file"), join(path, "..")])
      expect((yield* Effect.flip(download({}, to)))._tag).toBe("FileError")
    expect(origin.hits).toEqual([])
  })
)

it.scopedLive.each(["cancel", "interrupt"])("holds the origin back for a slow writer, and tidies up on %s", (how) =>
  Effect.gen(function* () {
    const { download, holds, origin, queue } = yield* open((_, response) => pour(response))
    const fiber = yield* start(download({ onProgress: () => Effect.never }))
    yield* origin.awaitHits(1)
    yield* Effect.repeatN(settle, 2000)
    // Only the sockets' buffers can have filled.
    expect(origin.hits[0].socket.bytesWritten).toBeLessThan(32 * 1024 * 1024)
    yield* how === "cancel" ? queue.cancel("download") : Fiber.interrupt(fiber)
    yield* Effect.zipRight(Fiber.await(fiber), origin.awaitClosed(0))
    expect(holds("before")).toBe(true)
  })
)

it.scopedLive.each([
  ["is labelled 200", 200, 0],
  ["starts too early", 206, -1000],
  ["starts too late", 206, 1000]
])("saves the right bytes when a resumed piece %j", ([, status, shift]) =>
  Effect.gen(function* () {
    const { download, holds } = yield* open((hit, response) => {
      if (hit.number !== 2) return send(hit, response, file, { upTo: hit.number === 1 ? 300_000 : Infinity })
      const from = Number(/\d+/.exec(hit.headers.range)[0]) + shift
      response
        .writeHead(status, { etag: '"1"', "content-range": `bytes ${from}-999999/1000000` })
        .end(file.subarray(from))
    })
    yield* download()
    expect(holds(file)).toBe(true)
  })
)

it.scopedLive("saves a gzip file as it was published, though it is labelled as a content coding", () =>
  Effect.gen(function* () {
    const archive = gzipSync("archive")
    const headers = { "content-type": "application/x-gzip", "content-encoding": "gzip" }
    const { download, holds } = yield* open((_, response) => response.writeHead(200, headers).end(archive))
    yield* download()
    expect(holds(archive)).toBe(true)
  })
)

describe("across runs", () => {
  const stalling = (hit, response) =>
    response.writeHead(200, { etag: '"1"', "content-length": file.length }).write(file.subarray(0, 600_000))

  it.scopedLive.each([
    ["the same file", file, '"1"'],
    ["a changed file", changed, '"2"']
  ])("a download that was killed goes on only if the validator matches: %s", ([, bytes, etag]) =>
    Effect.gen(function* () {
      const { download, holds, origin, path } = yield* open((hit, response) =>
        hit.number === 1
          ? stalling(hit, response)
          : send(hit, response, bytes, { etag, ranges: hit.headers["if-range"] === etag })
      )
      yield* runScript(`import { Client, Request } from "effect-volley"
        const onProgress = ({ receivedBytes }) => receivedBytes === 600000 && process.kill(process.pid, "SIGKILL")
        await Client.make({ cache: "none" }).download(Request.bytes("${origin.url}"), ${JSON.stringify(path)}, { onProgress })`)
      yield* download()
      expect([origin.hits.map(({ headers }) => headers.range), holds(bytes)]).toEqual([
        [undefined, "bytes=600000-"],
        true
      ])
    })
  )

  it.scopedLive("so does one that the network failed", () =>
    Effect.gen(function* () {
      let isDown = false
      const { download, holds, origin } = yield* open((hit, response) => {
        if (isDown) return hit.socket.destroy()
        isDown = hit.number === 1
        send(hit, response.setHeader("accept-ranges", "bytes"), file, { upTo: isDown ? 300_000 : Infinity })
      })
      expect((yield* Effect.flip(download()))._tag).toBe("NetworkError")
      isDown = false
      yield* download()
      expect([origin.hits.at(-1).headers.range, holds(file)]).toEqual(["bytes=300000-", true])
    })
  )
})

it.scopedLive("two downloads to one path do not mix their bytes", () =>
  Effect.gen(function* () {
    const [waiting, bodies] = [[], [file, changed]]
    const { download, holds } = yield* open(({ number }, response) => {
      const bytes = bodies[number - 1]
      response.writeHead(200, { etag: '"1"' }).write(bytes.subarray(0, 300_000))
      if (waiting.push(() => response.end(bytes.subarray(300_000))) === 2) waiting.forEach((end) => end())
    })
    yield* Effect.all([download(), download()], { concurrency: 2 })
    expect(bodies.filter(holds)).toHaveLength(1)
  })
)
