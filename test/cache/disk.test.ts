import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Cache } from "effect-volley"
import * as fs from "node:fs"
import { dirname, join } from "node:path"
import { bodyAt, entryOf, keyOf, openCache } from "../support/cache.js"
import { serve } from "../support/origin.js"
import { A, cached, counting, get, scripted, times } from "../support/queue.js"
import { bytesIn, eventually, filesIn, launchScript, runScript, temporaryFolder } from "../support/system.js"

/** One run of a program on a folder, from opening the queue to closing it. */
const session = (cache, script, use) =>
  Effect.scoped(Effect.flatMap(scripted(script, { cache: { memoryBytes: 0, ...cache } }), use))

const respond = (cache, script, path = "/x", options = {}) =>
  session(cache, script, ({ queue }) => queue.response(get(path, options)))

const withClient = (cache, body) => `
  import { Client, Request } from "effect-volley"
  const client = Client.make({ cache: ${JSON.stringify({ memoryBytes: 0, ...cache })} })
  ${body}`

const cacheable = (response, headers = {}) => response.writeHead(200, { "cache-control": "max-age=600", ...headers })

describe("what is stored", () => {
  it.scoped("comes back as from the network after reopening", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder }
      const reply = cached("北京 é", "max-age=60", {
        "X-Many": ["a", "b"],
        "set-cookie": ["a=1", "b=2, c"],
        "x-latin": "é"
      })
      const first = yield* respond(cache, { "/x": reply })
      const { headers, setCookies, source, value } = yield* respond(cache, {})
      expect([source, value, setCookies]).toEqual(["cache", "北京 é", []])
      expect({ ...headers }).toEqual({ ...first.headers, "set-cookie": undefined, "x-many": "a, b", age: "0" })
    })
  )

  it.scoped("is for its owner alone, and holds no credential", () =>
    Effect.gen(function* () {
      const directory = join(yield* temporaryFolder, "new")
      const reply = cached("x", "max-age=60", { vary: "authorization" })
      yield* respond({ directory }, { "/x": reply }, "https://u:SECRET@a.test/x", {
        headers: { authorization: "SECRET" }
      })
      const [file] = filesIn(directory, ".entry")
      expect([file, dirname(file), directory].map((path) => fs.statSync(path).mode & 0o077)).toEqual([0, 0, 0])
      expect(file + fs.readFileSync(file, "latin1")).not.toContain("SECRET")
    })
  )

  it.scoped("shares a folder with other things, and never deletes them", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder, maxBytes: 5000 }
      yield* respond(cache, { "*": cached("x") })
      const shard = dirname(filesIn(cache.directory, ".entry")[0])
      const others = [cache.directory, shard, dirname(shard), join(shard, "../tmp")].map((it) =>
        join(it, "notes.entry")
      )
      for (const path of others) fs.writeFileSync(path, "mine".repeat(5000))
      yield* session(cache, { "*": cached("x".repeat(1000)) }, ({ queue }) =>
        Effect.zipRight(Effect.all(times(20, (index) => queue.execute(get(`/${index}`)))), queue.clearCache)
      )
      expect(filesIn(cache.directory, ".entry").sort()).toEqual(others.sort())
    })
  )
})

describe("damage", () => {
  it.scoped.each([
    ["truncated", (bytes) => bytes.subarray(0, -1)],
    ["emptied", () => ""],
    ["zeroed", (bytes) => bytes.fill(0)],
    ["bit-flipped", (bytes) => bytes.fill(bytes.at(-1) ^ 1, bytes.length - 1)],
    ["given a huge length", (bytes) => bytes.fill(0xff, 12, 16)],
    ["of an unknown version", (bytes) => bytes.fill(9, 7, 8)],
    ["extended", (bytes) => Buffer.concat([bytes, bytes])]
  ])("a file that is %s is a miss, and is repaired", ([, damage]) =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder }
      const script = { "/x": counting() }
      yield* respond(cache, script)
      const [file] = filesIn(cache.directory, ".entry")
      fs.writeFileSync(file, damage(fs.readFileSync(file)))
      expect(yield* respond(cache, script)).toMatchObject({ value: "2", source: "network" })
      expect(yield* respond(cache, script)).toMatchObject({ value: "2", source: "cache" })
    })
  )

  it.scoped("a whole file under another key's name is a miss", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder }
      const script = { "*": counting() }
      yield* Effect.all([respond(cache, script, "/1"), respond(cache, script, "/2")])
      const [one, other] = filesIn(cache.directory, ".entry")
      const bytes = fs.readFileSync(one)
      fs.copyFileSync(other, one)
      fs.writeFileSync(other, bytes)
      expect((yield* respond(cache, script, "/1")).value).toBe("3")
    })
  )

  it.scoped("a folder that cannot be made costs one warning", () =>
    Effect.gen(function* () {
      const directory = join(yield* temporaryFolder, "file")
      fs.writeFileSync(directory, "")
      const { logs, queue } = yield* scripted({ "*": cached("ok") }, { cache: { directory } })
      expect(yield* Effect.all(times(3, (index) => queue.execute(get(`/${index}`))))).toEqual(["ok", "ok", "ok"])
      yield* queue.awaitIdle
      expect(logs).toEqual([expect.stringContaining("ENOTDIR")])
    })
  )

  it.scoped("a folder that is deleted meanwhile is made again", () =>
    Effect.gen(function* () {
      const directory = join(yield* temporaryFolder, "cache")
      const cache = yield* openCache(Cache.layerDisk({ directory }))
      yield* cache.set(keyOf("x"), entryOf("1"))
      fs.rmSync(directory, { recursive: true })
      yield* cache.set(keyOf("x"), entryOf("2"))
      expect(yield* bodyAt(cache, keyOf("x"))).toBe("2")
    })
  )

  it.scopedLive("a disk that fills in mid-write costs one warning, and leaves no part behind", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      const origin = yield* serve((_, response) => cacheable(response).end("x".repeat(50_000)))
      const fetches = `for (const n of [1, 2, 3]) console.log((await client.execute(Request.text("${origin.url}/" + n))).length)`
      const { stderr, stdout } = yield* runScript(withClient({ directory }, fetches), { limit: "-f 8" })
      expect([stdout, stderr.match(/level=WARN/g).length]).toEqual(["50000\n".repeat(3), 1])
      expect([...filesIn(directory, ".entry"), ...filesIn(directory, ".tmp")]).toEqual([])
    })
  )

  it.scopedLive("a writer killed in mid-write leaves the old version whole, and its leftovers go", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      const origin = yield* serve(({ number }, response) => cacheable(response).end(String(number).repeat(100_000)))
      const reload = `await client.execute(Request.text("${origin.url}", { cache: "reload" }))`
      yield* runScript(withClient({ directory }, reload))
      const dieHalfway = `
        const { default: fs } = await import("node:fs")
        const write = fs.write
        fs.write = (fd, bytes, ...rest) => {
          if (bytes.length < 100000) return write(fd, bytes, ...rest)
          fs.writeSync(fd, bytes, 0, 50000)
          process.kill(process.pid, "SIGKILL")
        }`
      yield* runScript(withClient({ directory }, `${dieHalfway}\n${reload}`))
      expect(filesIn(directory, ".tmp")).toHaveLength(1)
      expect((yield* respond({ directory }, {}, origin.url)).value).toBe("1".repeat(100_000))
      expect(filesIn(directory, ".tmp")).toEqual([])
    })
  )
})

describe("the size limit", () => {
  it.scoped("counts headers, and a body over it is delivered, not stored, and evicts nothing", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder, maxBytes: 100_000 }
      const script = {
        "/big": cached("x".repeat(200_000)),
        "*": cached("x", "max-age=60", { "x-pad": "p".repeat(4000) })
      }
      for (let run = 0; run < 4; run++) {
        yield* session(cache, script, ({ queue }) => Effect.all(times(20, (n) => queue.execute(get(`/${run}/${n}`)))))
        expect(bytesIn(cache.directory)).toBeLessThanOrEqual(100_000)
      }
      const before = filesIn(cache.directory, ".entry")
      expect(before.length).toBeGreaterThan(15)
      expect((yield* respond(cache, script, "/big")).value).toHaveLength(200_000)
      expect(filesIn(cache.directory, ".entry")).toEqual(before)
    })
  )

  it.scoped("evicts the least recently used down to 90%, across restarts", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder, maxBytes: 100_000 }
      const script = { "*": cached("x".repeat(14_000)) }
      for (const [age, name] of [..."fedcba"].entries()) {
        const older = filesIn(cache.directory, ".entry")
        yield* respond(cache, script, `/${name}`)
        const file = filesIn(cache.directory, ".entry").find((path) => !older.includes(path))
        fs.utimesSync(file, 1000 - age, 1000 - age)
      }
      yield* respond(cache, script, "/a")
      yield* respond(cache, script, "/g")
      const stored = (name) => Effect.isSuccess(respond(cache, {}, `/${name}`))
      expect((yield* Effect.filter([..."abcdefg"], stored)).join("")).toBe("acdefg")
    })
  )

  it.scoped("applies when it is lowered", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      const script = { "*": cached("x".repeat(5000)) }
      yield* session({ directory }, script, ({ queue }) => Effect.all(times(20, (n) => queue.execute(get(`/${n}`)))))
      yield* session({ directory, maxBytes: 20_000 }, {}, () => Effect.void)
      expect(filesIn(directory, ".entry")).toHaveLength(3)
    })
  )

  it.scoped("one entry revalidated 500 times takes no more room", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder }
      yield* respond(cache, { "/x": cached("x".repeat(5000), "no-cache", { etag: '"1"' }) })
      const before = bytesIn(cache.directory)
      yield* session(cache, { "/x": { status: 304 } }, ({ queue }) =>
        Effect.repeatN(Effect.zipRight(queue.execute(get(`${A}/x`)), queue.awaitIdle), 499)
      )
      expect(bytesIn(cache.directory)).toBe(before)
    })
  )
})

describe("other processes", () => {
  it.scopedLive("never see a body under another version's headers", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      const origin = yield* serve(({ number }, response) =>
        cacheable(response, { "x-version": number }).end(`${number},`.repeat(10_000))
      )
      const script = `
        let whole = 0
        for (let n = 0; n < 300; n++) {
          const { value, headers } = await client.response(Request.text("${origin.url}", { cache: n % 3 ? "default" : "reload" }))
          whole += value === (headers["x-version"] + ",").repeat(10000)
        }
        console.log(whole)`
      const runs = yield* Effect.all(
        times(2, () => runScript(withClient({ directory }, script))),
        { concurrency: 2 }
      )
      expect(runs).toEqual(times(2, () => ({ code: 0, stdout: "300\n", stderr: "" })))
      expect(origin.hits).toHaveLength(200)
    })
  )

  it.scopedLive("converge on the limit together", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder, maxBytes: 200_000 }
      const origin = yield* serve((_, response) => cacheable(response).end("x".repeat(3000)))
      const script = `for (let n = 0; n < 200; n++) await client.execute(Request.text("${origin.url}/" + process.pid + "/" + n))`
      const runs = yield* Effect.all(times(3, () => Effect.fork(runScript(withClient(cache, script)))))
      yield* Fiber.joinAll(runs)
      expect(origin.hits).toHaveLength(600)
      expect(bytesIn(cache.directory)).toBeLessThanOrEqual(210_000)
    })
  )

  it.scopedLive("read 1,000 entries at once on 128 descriptors", () =>
    Effect.gen(function* () {
      const directory = yield* temporaryFolder
      yield* session({ directory }, { "*": cached("ok", "max-age=600") }, ({ queue }) =>
        Effect.all(times(1000, (n) => queue.execute(get(`/${n}`))))
      )
      // Node's own loader opens too many files at once to import anything under the limit.
      const { child, ended } = yield* launchScript(
        withClient(
          { directory },
          `
        const { openSync, closeSync, writeFileSync } = await import("node:fs")
        const taken = []
        try { for (;;) taken.push(openSync(process.execPath)) } catch { taken.filter((_, n) => n < 100).forEach((fd) => closeSync(fd)) }
        const ask = (_, n) => client.execute(Request.text("${A}/" + n, { cache: "only-if-cached" }))
        writeFileSync(1, (await Promise.all(Array.from({ length: 1000 }, ask))).join("").length + "")`
        ),
        { limit: "-n 2048" }
      )
      yield* eventually(() => expect(child.exitCode).not.toBeNull())
      expect(yield* ended).toEqual({ code: 0, stdout: "2000", stderr: "" })
    })
  )
})

it.scopedLive("a slow disk is read through the thread pool, and still answers", () =>
  Effect.gen(function* () {
    const directory = yield* temporaryFolder
    yield* respond({ directory }, { "/x": cached("ok") })
    const slowly = `
      const [{ default: fs }, { syncBuiltinESMExports }] = [await import("node:fs"), await import("node:module")]
      const { existsSync } = fs
      let blocked = 0
      fs.existsSync = (path) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200) && ++blocked && existsSync(path)
      syncBuiltinESMExports()
      let answers = ""
      for (let n = 0; n < 50; n++) answers += await client.execute(Request.text("${A}/x", { cache: "only-if-cached" }))
      console.log(answers.length, blocked)`
    const [length, blocked] = (yield* runScript(withClient({ directory }, slowly))).stdout.split(" ").map(Number)
    expect([length, blocked > 0 && blocked < 10]).toEqual([100, true])
  })
)
