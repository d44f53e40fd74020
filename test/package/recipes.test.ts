import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { transformSync } from "esbuild"
import iconv from "iconv-lite"
import { readFileSync, writeFileSync } from "node:fs"
import { get } from "node:http"
import { connect } from "node:net"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { forEffect4, recipeOf } from "../support/manual.js"
import { freePort, serve } from "../support/origin.js"
import { eventually, launchScript, root, temporaryFolder } from "../support/system.js"

const isEffect4 = JSON.parse(readFileSync(join(root, "package.json"), "utf8")).name === "effect-volley-4"

/** Starts a recipe in a folder, with all its URLs at one origin. */
const launchRecipe = (title, origin, folder, { argument = undefined, env = {} } = {}) => {
  const printed = recipeOf(title).replaceAll(/https:\/\/\w+\.example\.com/g, origin.url)
  const { code } = transformSync(isEffect4 ? forEffect4(printed) : printed, { loader: "ts" })
  return launchScript(`process.chdir(${JSON.stringify(folder)})
    process.argv[2] = ${JSON.stringify(argument)}
    Object.assign(process.env, ${JSON.stringify({ XDG_CACHE_HOME: folder, ...env })})
    ${code}`)
}

const runRecipe = (...args) => Effect.flatMap(launchRecipe(...args), ({ ended }) => ended)

const isListening = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(Boolean(socket.destroy())))
    socket.on("error", () => resolve(false))
  })

describe("the import", () => {
  const TITLE = "Import a large file"
  const echo = serve(({ body }, response) => response.end(body))
  const bodiesAt = (origin) => origin.hits.map(({ body }) => String(body)).sort()

  const importing = (origin, folder, name, content) => {
    writeFileSync(join(folder, name), content)
    return runRecipe(TITLE, origin, folder, { argument: name })
  }

  const ann = '{"id":"18446744073709551615","email":"ann@a.test","note":"Zoë’s 5 €; paid"}'
  const bob = '{"id":"007","email":"bob@a.test","note":"1,5 €"}'
  const lines = `${ann}\r\n\r\n${bob}`

  it.scopedLive.each([
    ["marked.ndjson", `\uFEFF${lines}`],
    ["mac.ndjson", `${ann}\r${bob}\r`],
    ["windows.ndjson", iconv.encode(lines, "windows-1252")],
    ["mixed.ndjson", Buffer.concat([Buffer.from(`${ann}\n`), iconv.encode(bob, "windows-1252")])],
    ["powershell.ndjson", iconv.encode(lines, "utf-16le", { addBOM: true })]
  ])("reads %s", ([name, content]) =>
    Effect.gen(function* () {
      const origin = yield* echo
      expect(yield* importing(origin, yield* temporaryFolder, name, content)).toMatchObject({ code: 0, stderr: "" })
      expect(bodiesAt(origin)).toEqual([bob, ann])
      expect(origin.hits[0].headers["content-type"]).toBe("application/json")
    })
  )

  it.scopedLive("keeps a long id and a line separator, on their way out and back", () =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const line = '{"id":18446744073709551615,"constructor":"one\u2028two"}\n'
      yield* importing(yield* echo, folder, "in.ndjson", line)
      expect(readFileSync(join(folder, "created.ndjson"), "utf8")).toBe(line)
    })
  )

  it.scopedLive.each([
    ["in.ndjson", '{"n":1}\n\n{"n":2,}\n{"n":3}', '{"n":1}\n{"n":2}\n{"n":3}'],
    ["scalar.ndjson", '{"n":1}\n\n2\n{"n":3}', '{"n":1}\n{"n":2}\n{"n":3}']
  ])("names a broken line of %s, and sends only that one once it is mended", ([name, broken, mended]) =>
    Effect.gen(function* () {
      const origin = yield* echo
      const folder = yield* temporaryFolder
      const first = yield* importing(origin, folder, name, broken)
      expect([first.code, first.stderr, origin.hits.length]).toEqual([1, expect.stringContaining("line 3"), 2])
      expect((yield* importing(origin, folder, name, mended)).stdout).toContain("succeeded: 1, failed: 0, skipped: 2")
    })
  )

  it.scopedLive.each(["SIGINT", "SIGTERM"])("leaves no row in doubt after %s", (signal) =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      writeFileSync(join(folder, "customers.ndjson"), Array.from({ length: 100 }, (_, n) => `{"n":${n}}\n`).join(""))
      const origin = yield* serve(({ number }, response) => {
        if (number === 1) first.child.kill(signal)
        response.end("{}")
      })
      const first = yield* launchRecipe(TITLE, origin, folder)
      expect((yield* first.ended).stderr).toContain("Run it again")
      expect((yield* runRecipe(TITLE, origin, folder)).stdout).toContain("failed: 0")
      expect([origin.hits.length, new Set(bodiesAt(origin)).size]).toEqual([100, 100])
    })
  )
})

const rowsIn = (folder, name) =>
  readFileSync(join(folder, name), "utf8")
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line))

describe("the migration", () => {
  const TITLE = "Migrate from a CSV file"

  /** An API whose id for a customer is the start of the address. `loses` says which answers never arrive. */
  const setUp = (loses = () => false) =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const created = []
      const origin = yield* serve(({ body, method, path }, response) => {
        if (method === "GET") return response.end(JSON.stringify([{ id: /=(\w+)/.exec(path)[1] }]))
        created.push(`${path} ${body}`)
        if (loses(path)) return response.destroy()
        response.end(JSON.stringify({ id: JSON.parse(body).email?.split("@")[0] ?? "note" }))
      })
      const migrate = (content) => {
        writeFileSync(join(folder, "customers.csv"), content)
        return runRecipe(TITLE, origin, folder)
      }
      return { created, folder, migrate }
    })

  const commas = 'id,email,note\n18446744073709551615,ann@a.test,Zoë’s 5 €; paid\n\n007, bob@a.test,"1,5"\r\n,,\n'
  const semicolons = 'ID;Email;Note\r\n18446744073709551615;ann@a.test;"Zoë’s 5 €; paid"\r\n007;bob@a.test;1,5\r\n'
  const tabs = "id\temail\tnote\t\r18446744073709551615\tann@a.test\tZoë’s 5 €; paid\t\r007\tbob@a.test\t1,5\t"

  it.scopedLive.each([
    ["commas and a byte order mark", `\uFEFF${commas}`],
    ["semicolons in Windows-1252", iconv.encode(semicolons, "windows-1252")],
    ["tabs in UTF-16", iconv.encode(tabs, "utf-16be", { addBOM: true })]
  ])("reads %s", ([, content]) =>
    Effect.gen(function* () {
      const { created, migrate } = yield* setUp()
      expect(yield* migrate(content)).toMatchObject({ code: 0, stderr: "" })
      expect(created.sort()).toEqual([
        '/customers {"id":"007","email":"bob@a.test"}',
        '/customers {"id":"18446744073709551615","email":"ann@a.test"}',
        '/customers/ann/notes {"note":"Zoë’s 5 €; paid"}',
        '/customers/bob/notes {"note":"1,5"}'
      ])
    })
  )

  it.scopedLive("names broken lines, sends them once they are mended, and asks about a write in doubt", () =>
    Effect.gen(function* () {
      const { created, folder, migrate } = yield* setUp((path) => path === "/customers/a/notes")
      const { code, stderr } = yield* migrate("email,note\na@a.test,1\nb@a.test\nc,3\nd@a.test,4")
      expect([code, stderr]).toEqual([1, expect.stringMatching(/(?=.*line 3)(?=.*line 4)(?=.*a@a.test: )/s)])
      const { stdout } = yield* migrate("email,note\na@a.test,1\nb@a.test,2\nc@a.test,3\nd@a.test,4")
      expect(stdout).toContain("succeeded: 3, failed: 0, skipped: 1")
      const ids = rowsIn(folder, "migrated.ndjson").map(({ id }) => id)
      expect([created.length, ids.sort()]).toEqual([8, ["a", "b", "c", "d"]])
    })
  )

  it.scopedLive("finds the delimiter past a comma in a column's name, and keeps an accent in the last byte", () =>
    Effect.gen(function* () {
      const { created, migrate } = yield* setUp()
      yield* migrate(iconv.encode("Name, first;Email;Note\r\nAnn;a@a.test;café", "windows-1252"))
      expect(created.at(-1)).toBe('/customers/a/notes {"note":"café"}')
    })
  )

  it.scopedLive("ends at a quote that would swallow rows", () =>
    Effect.gen(function* () {
      const { migrate } = yield* setUp()
      const { code, stderr, stdout } = yield* migrate('email,note\na@a.test,"Bob" Smith\nb@a.test,2\n')
      expect([code, stdout, stderr]).toEqual([1, "", expect.stringContaining("line 2")])
    })
  )

  it.scopedLive.each([
    ["email,phone,Phone\na@a.test,1,", "two columns named phone"],
    ["email,,note\na@a.test,1,2", "line 2: a value is in a column without a name"]
  ])("loses no column of %j in silence", ([content, problem]) =>
    Effect.gen(function* () {
      const { created, migrate } = yield* setUp()
      const { code, stderr } = yield* migrate(content)
      expect([code, stderr, created]).toEqual([1, expect.stringContaining(problem), []])
    })
  )

  it.scopedLive("refuses a file that has a title above its header", () =>
    Effect.gen(function* () {
      const { created, migrate } = yield* setUp()
      const { code, stderr } = yield* migrate("Customers,\nemail,note\na@a.test,1")
      expect([code, stderr, created]).toEqual([1, expect.stringContaining("no column named email"), []])
    })
  )
})

it.scopedLive("the export has each issue once, though a second page failed at first", () =>
  Effect.gen(function* () {
    const broken = new Set(["/projects/b/issues?page=2"])
    const origin = yield* serve(({ path }, response) => {
      if (broken.delete(path)) return response.writeHead(404).end()
      const isFirst = !path.endsWith("?page=2")
      if (isFirst) response.setHeader("link", `<${path}?page=2>; rel="next"`)
      response.end(JSON.stringify([{ id: isFirst ? "a" : "b" }]))
    })
    const folder = yield* temporaryFolder
    const run = Effect.map(runRecipe("Export a paged API", origin, folder), ({ code }) => code)
    expect([yield* run, yield* run]).toEqual([1, 0])
    expect(rowsIn(folder, "issues.ndjson").map(({ issue, project }) => project + issue.id)).toEqual([
      "aa",
      "ab",
      "ba",
      "bb"
    ])
  })
)

it.scopedLive("the export keeps the digits of a long id", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.end('[{"id":"a","n":1234567890123456789,"m":1.5}]'))
    const folder = yield* temporaryFolder
    yield* runRecipe("Export a paged API", origin, folder)
    expect(rowsIn(folder, "issues.ndjson")[0].issue).toEqual({ id: "a", n: "1234567890123456789", m: 1.5 })
  })
)

it.scopedLive("the downloader keeps files of one name apart, and goes on past a line that is no URL", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ path }, response) => response.end(path))
    const folder = yield* temporaryFolder
    const list = `\uFEFF${origin.url}/a/x.txt\r\n\r\nnonsense\r\n${origin.url}/b/x.txt`
    writeFileSync(join(folder, "urls.txt"), list, "utf16le")
    const { code, stderr, stdout } = yield* runRecipe("Download many files", origin, folder)
    expect([code, stdout, stderr]).toEqual([
      1,
      expect.stringContaining("succeeded: 2, failed: 1"),
      expect.stringMatching(/^nonsense: /)
    ])
    const contents = rowsIn(folder, "downloads.ndjson").map(({ path }) => readFileSync(path, "utf8"))
    expect(contents.sort()).toEqual(["/a/x.txt", "/b/x.txt"])
  })
)

it.scopedLive("the service calls its two APIs", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ body, path }, response) => {
      if (path === "/me") return response.end('{"name":"Ann"}')
      if (body.includes("tea")) return response.end('{"id":1}')
      response.writeHead(409).end('{"_tag":"OutOfStock","item":"milk"}')
    })
    const env = { ORDERS_KEY: "k" }
    const { stdout } = yield* runRecipe("Call two APIs from one service", origin, yield* temporaryFolder, { env })
    expect(stdout).toMatch(/Ann has order 1.*No more milk/)
    expect(origin.hits.map(({ headers }) => headers["x-api-key"])).toEqual([undefined, "k", undefined, "k"])
  })
)

it.scopedLive("the OAuth program renews its token", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ headers, number, path }, response) => {
      if (path === "/token") return response.end(`{"access_token":"t${number}"}`)
      response.writeHead(headers.authorization === "Bearer t3" ? 200 : 401).end('"the reports"')
    })
    const title = "Read settings from Config, and renew tokens"
    const env = { CLIENT_ID: "id", CLIENT_SECRET: "a&b" }
    expect((yield* runRecipe(title, origin, yield* temporaryFolder, { env })).stdout).toBe("the reports\n")
    expect(String(origin.hits[0].body)).toBe("grant_type=client_credentials&client_id=id&client_secret=a%26b")
  })
)

it.scopedLive("the NDJSON reader takes any line ending, and stops at an id that it would round", () =>
  Effect.gen(function* () {
    const rows = '\uFEFF{"id":1,"name":"a\u2028b"}\r\n \r\n{"id":2,"name":"c"}\n{"id":18446744073709551615,"name":"d"}'
    const origin = yield* serve((_, response) => response.end(rows))
    const { code, stdout } = yield* runRecipe("Read NDJSON", origin, yield* temporaryFolder)
    expect([code, stdout.match(/id: \d+/g)]).toEqual([1, ["id: 1", "id: 2"]])
  })
)

it.scopedLive("the event reader reconnects with the id of its last whole event", () =>
  Effect.gen(function* () {
    const events =
      "\uFEFFretry: 1\r\n: ping\r\n\r\nid: ключ\revent: tick\rdata: a\rdata: b\r\rdata: c\n\nid: 2\ndata: cut"
    const origin = yield* serve(({ number }, response) => {
      response.writeHead(200, { "content-type": "text/event-stream" })
      if (number === 1) response.end(events)
    })
    const { child, ended } = yield* launchRecipe("Read server-sent events", origin, yield* temporaryFolder)
    yield* origin.awaitHits(2)
    child.kill()
    expect((yield* ended).stdout).toBe("tick a\nb\nmessage c\n")
    const ids = origin.hits.map(({ headers }) => Buffer.from(headers["last-event-id"] ?? "none", "latin1").toString())
    expect(ids).toEqual(["none", "ключ"])
  })
)

it.scopedLive("the poller counts a feed's entries", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.end("<feed><title/><entry/><entry/></feed>"))
    const { child } = yield* launchRecipe("Poll feeds", origin, yield* temporaryFolder)
    const lines = []
    child.stdout.on("data", (chunk) => lines.push(chunk))
    yield* eventually(() => expect(lines.join("")).toContain("now has 2 entries"))
  })
)

it.scopedLive("the server answers the request that it has when it is told to stop", () =>
  Effect.gen(function* () {
    const port = yield* freePort
    const ask = (path) =>
      new Promise((resolve, reject) => {
        get({ host: "127.0.0.1", port, path, agent: false }, (response) => resolve(text(response))).on("error", reject)
      })
    let answer
    const origin = yield* serve(({ number }, response) => {
      answer = () => response.end("5")
      if (number === 1) answer()
    })
    const server = yield* launchRecipe("Shut down gracefully", origin, yield* temporaryFolder, { env: { PORT: port } })
    yield* eventually(() => ask("/ready"))
    const price = ask("/")
    yield* origin.awaitHits(2)
    server.child.kill("SIGTERM")
    yield* eventually(() => expect(isListening(port)).resolves.toBe(false))
    answer()
    expect(yield* Effect.promise(() => price)).toBe("5")
    yield* server.ended
  })
)

it.scopedLive("a recording is replayed byte for byte, with no request", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) =>
      response.writeHead(200, { "content-type": "application/json; charset=latin1" }).end('"Zoë"', "latin1")
    )
    const folder = yield* temporaryFolder
    yield* runRecipe("Record responses for tests", origin, folder, { env: { RECORD: "1" } })
    const { stdout } = yield* runRecipe("Record responses for tests", origin, folder)
    expect([stdout, origin.hits.length]).toEqual(["Zoë\n", 1])
  })
)
