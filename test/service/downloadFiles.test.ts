/** A download among other files and other writers. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { hash } from "node:crypto"
import * as fs from "node:fs"
import { hostname } from "node:os"
import { join } from "node:path"
import { serve } from "../support/origin.js"
import { get, openQueue } from "../support/queue.js"
import { filesIn, runScript, temporaryFolder } from "../support/system.js"

const CONTENT = "0123456789"
const HALF = 5

/** An origin with ranges, and a path to save to. If it `stalls`, its first answer stops half way. */
const open = ({ stalls = false } = {}) =>
  Effect.gen(function* () {
    const origin = yield* serve(({ headers, number }, response) => {
      const etag = '"1"'
      if (headers["if-none-match"] === etag) return response.writeHead(304, { etag }).end()
      if (headers.range) {
        const first = Number(/\d+/.exec(headers.range))
        if (first >= CONTENT.length) return response.writeHead(416, { "content-range": "bytes */10" }).end()
        return response.writeHead(206, { etag, "content-range": `bytes ${first}-9/10` }).end(CONTENT.slice(first))
      }
      response.writeHead(200, { etag, "content-length": CONTENT.length })
      return stalls && number === 1 ? response.write(CONTENT.slice(0, HALF)) : response.end(CONTENT)
    })
    const folder = yield* temporaryFolder
    const path = join(folder, "file")
    const download = (options = {}) =>
      Effect.flatMap(openQueue(), ({ queue }) => queue.download(get(origin.url, options), path))
    const ranges = () => origin.hits.map(({ headers }) => headers.range)
    return { origin, folder, path, download, ranges, saved: () => fs.readFileSync(path, "utf8") }
  })

const modeOf = (path) => fs.statSync(path).mode & 0o7777

describe("the destination", () => {
  it.scopedLive.each([0o666, 0o600, 0o444, 0o755])("keeps its mode (%#)", (mode) =>
    Effect.gen(function* () {
      const { download, path, saved } = yield* open()
      fs.writeFileSync(path, "old")
      fs.chmodSync(path, mode)
      yield* download()
      expect([saved(), modeOf(path)]).toEqual([CONTENT, mode])
    })
  )

  it.scopedLive.each([true, false])("stays a link, and its target is written (it exists: %s)", (exists) =>
    Effect.gen(function* () {
      const { download, folder, path } = yield* open()
      const target = join(folder, "real/target")
      fs.mkdirSync(join(folder, "real"))
      if (exists) fs.writeFileSync(target, "old")
      fs.symlinkSync("target", join(folder, "real/link"))
      fs.symlinkSync("real/link", path)
      expect((yield* download()).value.path).toBe(path)
      expect([fs.readlinkSync(path), fs.readFileSync(target, "utf8")]).toEqual(["real/link", CONTENT])
      expect(fs.readdirSync(join(folder, "real")).sort()).toEqual(["link", "target"])
    })
  )

  it.scopedLive("is refused if it is a circle of links", () =>
    Effect.gen(function* () {
      const { download, path } = yield* open()
      fs.symlinkSync("file", path)
      expect((yield* Effect.flip(download()))._tag).toBe("FileError")
    })
  )

  it.scopedLive("is left alone by a 304 that the caller asked for", () =>
    Effect.gen(function* () {
      const { download, folder, path, saved } = yield* open()
      fs.writeFileSync(path, "current")
      const { status, value } = yield* download({ headers: { "if-none-match": '"1"' } })
      expect([status, value, saved(), fs.readdirSync(folder)]).toEqual([304, { path, bytes: 7 }, "current", ["file"]])
    })
  )
})

describe("keepPartial", () => {
  it.scopedLive.each(["interrupt", "cancel", "close"])("lets the next download go on after: %s", (how) =>
    Effect.gen(function* () {
      const { download, folder, origin, path, ranges, saved } = yield* open({ stalls: true })
      const { close, queue } = yield* openQueue()
      const halfway = yield* Effect.makeLatch()
      const onProgress = ({ receivedBytes }) => (receivedBytes === HALF ? halfway.open : Effect.void)
      const request = get(origin.url, { tag: "t" })
      const first = yield* Effect.fork(queue.download(request, path, { onProgress, keepPartial: true }))
      yield* halfway.await
      yield* { interrupt: Fiber.interrupt(first), cancel: queue.cancel("t"), close }[how]
      yield* Fiber.await(first)
      yield* download()
      expect([ranges(), saved(), fs.readdirSync(folder)]).toEqual([[undefined, "bytes=5-"], CONTENT, ["file"]])
    })
  )

  it.scopedLive("does not throw away a part that has all its bytes", () =>
    Effect.gen(function* () {
      const { download, origin, path, ranges, saved } = yield* open()
      const { queue } = yield* openQueue()
      const onProgress = ({ receivedBytes }) => (receivedBytes === CONTENT.length ? queue.cancel("t") : Effect.void)
      yield* Effect.flip(queue.download(get(origin.url, { tag: "t" }), path, { onProgress, keepPartial: true }))
      yield* download()
      expect([ranges(), saved()]).toEqual([[undefined, "bytes=9-"], CONTENT])
    })
  )

  it.scopedLive("must be true or false", () =>
    Effect.gen(function* () {
      const { origin, path } = yield* open()
      const { queue } = yield* openQueue()
      const error = yield* Effect.flip(queue.download(get(origin.url), path, { keepPartial: "no" }))
      expect(error.message).toContain("keepPartial")
    })
  )
})

describe("a part in the format of earlier releases", () => {
  const digest = (text, length = 64) => hash("sha256", text).slice(0, length)

  const leavePart = ({ folder, origin }, host, pid, ageMillis = 0) => {
    const parts = join(folder, `.download-${digest("file", 16)}`)
    const stem = join(parts, `${digest(host, 8)}-${pid}-fedcba9876543210`)
    const note = { version: 1, request: digest(`GET,${origin.url}/,,,`), headers: { etag: '"1"' }, totalBytes: 10 }
    fs.mkdirSync(parts)
    fs.writeFileSync(`${stem}.json`, JSON.stringify(note))
    fs.writeFileSync(`${stem}.part`, CONTENT.slice(0, HALF))
    const writtenAt = new Date(Date.now() - ageMillis)
    fs.utimesSync(`${stem}.part`, writtenAt, writtenAt)
  }

  it.scopedLive.each([
    ["an earlier process with this id", hostname(), process.pid, 0, true],
    ["another host, two days ago", "elsewhere", 1, 48 * 3_600_000, true],
    ["another host, just now", "elsewhere", 1, 0, false],
    ["a running process", hostname(), process.ppid, 0, false]
  ])("is taken only if it is abandoned: %j", ([, host, pid, ageMillis, isTaken]) =>
    Effect.gen(function* () {
      const opened = yield* open()
      leavePart(opened, host, pid, ageMillis)
      yield* opened.download()
      expect([opened.saved(), opened.ranges()]).toEqual([CONTENT, [isTaken ? "bytes=5-" : undefined]])
      expect(filesIn(opened.folder, ".part")).toHaveLength(isTaken ? 0 : 1)
    })
  )

  it.scopedLive("no longer looks idle to other hosts once it is taken, even before it grows", () =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const day = 24 * 3_600_000
      let idleMillis
      const origin = yield* serve((_, response) => {
        const [part] = filesIn(folder, ".part")
        idleMillis = Date.now() - fs.statSync(part).mtimeMs
        response.writeHead(206, { etag: '"1"', "content-range": "bytes 5-9/10" }).end("56789")
      })
      leavePart({ folder, origin }, "elsewhere", 1, 2 * day)
      const { queue } = yield* openQueue()
      yield* queue.download(get(origin.url), join(folder, "file"))
      expect(idleMillis).toBeLessThan(day)
    })
  )

  it.scopedLive("is found beside a link", () =>
    Effect.gen(function* () {
      const opened = yield* open()
      fs.symlinkSync("target", opened.path)
      leavePart(opened, hostname(), process.pid)
      yield* opened.download()
      expect([opened.saved(), opened.ranges()]).toEqual([CONTENT, ["bytes=5-"]])
      expect(fs.readdirSync(opened.folder).sort()).toEqual(["file", "target"])
    })
  )
})

it.scopedLive("a part that another thread is writing is neither taken nor removed", () =>
  Effect.gen(function* () {
    const { folder, origin, path, ranges } = yield* open({ stalls: true })
    const download = `Client.make({ cache: "none" }).download(Request.bytes("${origin.url}"), ${JSON.stringify(path)}`
    const inWorker = `import("effect-volley").then(({ Client, Request }) => ${download}))`
    const result = yield* runScript(`import { Client, Request } from "effect-volley"
      import { Worker } from "node:worker_threads"
      const startWorker = () => new Worker(${JSON.stringify(inWorker)}, { eval: true }).on("exit", process.exit)
      await ${download}, { onProgress: ({ receivedBytes }) => receivedBytes === ${HALF} && startWorker() })`)
    expect([result.code, ranges(), filesIn(folder, ".part").length]).toEqual([0, [undefined, undefined], 1])
  })
)
