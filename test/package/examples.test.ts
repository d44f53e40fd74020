import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { serve } from "../support/origin.js"
import { eventually, filesIn, launch, temporaryFolder } from "../support/system.js"

const run = (name, ...args) =>
  Effect.flatMap(launch(process.execPath, [`examples/${name}.js`, ...args]), (it) => it.ended)

it.scopedLive.each([
  [
    "start",
    /answers 429.*goes down.*is back.*is killed.*200\/200.*[1-9]\d* skipped as done, 0 failed.*found [1-9].*200 issues, 200 comments and 0 duplicates.*has 200 rows/s
  ],
  [
    "timeline",
    /high +sent.*normal +sent.*low +sent.*merged into.* cache hit.*got 304.*\(stale\).*\(network\).*attempt 2.*CancelledError.*makes the whole origin wait.*sets the rate/s
  ],
  ["paged-sync", /^10 items from (network,? ?){5}\n10 items from (revalidated,? ?){5}\n$/],
  ["login-and-sync", /^(note \d \(network\)\n){3}(note \d \(stale\)\n){3}$/],
  ["custom-parser", /2 rows.*line 2 is ragged.*no such table/s],
  ["test-layers", /10, 10, 12/],
  ["two-apis", /^Ann has order 1\nNo more tea\n$/],
  ["plain-script", /4 answers from 1 request/],
  ["progress-bar", /100%\nSaved 4000000 bytes in 2 attempts/]
])("an example tells its story (%#)", ([name, story]) =>
  Effect.map(run(name), (result) =>
    expect(result).toEqual({ code: 0, stdout: expect.stringMatching(story), stderr: "" })
  )
)

it.scopedLive("the download example goes on after Ctrl-C", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ headers }, response) =>
      headers.range === "bytes=5-"
        ? response.writeHead(206, { etag: '"1"', "content-range": "bytes 5-9/10" }).end("56789")
        : response.writeHead(200, { etag: '"1"', "content-length": 10 }).write("01234")
    )
    const folder = yield* temporaryFolder
    const args = [origin.url, join(folder, "file")]
    const first = yield* launch(process.execPath, ["examples/progress-bar.js", ...args])
    yield* eventually(() => expect(filesIn(folder, ".part").map((it) => readFileSync(it, "utf8"))).toEqual(["01234"]))
    first.child.kill("SIGINT")
    yield* first.ended
    const second = yield* launch(process.execPath, ["examples/progress-bar.js", ...args])
    yield* origin.awaitHits(2)
    expect(origin.hits[1].headers.range).toBe("bytes=5-")
    yield* second.ended
    expect(readFileSync(args[1], "utf8")).toBe("0123456789")
  })
)

it.scopedLive("the start script fetches the user's URLs through the disk cache", () =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.writeHead(200, { "cache-control": "max-age=600" }).end("ok"))
    expect(yield* run("start", origin.url)).toMatchObject({ code: 0, stdout: expect.stringMatching(/^network/) })
    expect(yield* run("start", origin.url, "nonsense")).toEqual({
      code: 1,
      stdout: expect.stringMatching(/^cache/),
      stderr: expect.stringContaining("'nonsense'")
    })
  })
)

it.scopedLive("the import continues after Ctrl-C, and sends each record once", () =>
  Effect.gen(function* () {
    const folder = yield* temporaryFolder
    // The process gives itself the signal, so that it comes early however slow this one is.
    const interrupting = `import { existsSync } from "node:fs"
      const timer = setInterval(() => {
        if (!existsSync(${JSON.stringify(join(folder, "imported.txt"))})) return
        clearInterval(timer)
        process.kill(process.pid, "SIGINT")
      }, 10)`
    const preload = `--import=data:text/javascript,${encodeURIComponent(interrupting)}`
    const first = yield* launch(process.execPath, [preload, "examples/resumable-import.js", folder])
    expect(yield* first.ended).toEqual({ code: 0, stdout: expect.stringContaining("Run it again"), stderr: "" })
    expect(yield* run("resumable-import", folder)).toEqual({
      code: 0,
      stdout: expect.stringMatching(/300\/300.*a second.*skipped [1-9]\d*, failed 0\. The API has 300 records/s),
      stderr: ""
    })
  })
)
