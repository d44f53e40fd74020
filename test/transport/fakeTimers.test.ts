import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { createServer } from "node:http"
import { gzipSync } from "node:zlib"
import { serve } from "../support/origin.js"
import { runScript, temporaryFolder } from "../support/system.js"
import { serveHttp2, tls } from "../support/tls.js"

const SIZE = 1_000_000

const routes = ({ path }, response) => {
  if (path === "/events") return response.writeHead(200, { "content-type": "text/event-stream" }).write("data: 1\n\n")
  response.writeHead(200, { "content-encoding": "gzip", "cache-control": "max-age=600" })
  response.end(gzipSync(Buffer.alloc(SIZE)))
}

const fake = `mock.timers.enable({ apis: ["setTimeout", "setInterval", "setImmediate"] })`
const load = `const { Client } = await import("effect-volley")`

it.scopedLive.each([
  // Node's own HTTP/2 module keeps the timers that it finds when it is loaded.
  ["before", [`import "node:http2"`, fake, load]],
  ["after", [load, fake]]
])("fake timers that are installed %s the import stall no connection, decoder or store", ([when, steps]) =>
  Effect.gen(function* () {
    const urls = [(yield* serve(routes)).url, (yield* serveHttp2(routes)).url]
    const options = { tls, cache: { directory: yield* temporaryFolder, memoryBytes: 0 } }
    const result = yield* runScript(
      `import { mock } from "node:test"
      ${steps.join("\n")}
      const { fetch } = Client.make(${JSON.stringify(options)})
      for (const url of ${JSON.stringify(urls)}) {
        for (const path of ["/a", "/b", "/c", "/a"]) console.log((await (await fetch(url + path)).text()).length)
        const { value } = await (await fetch(url + "/events")).body.getReader().read()
        console.log(value.length)
      }
      process.exit()`,
      { flags: ["--no-warnings"] }
    )
    expect(result, when).toEqual({ code: 0, stdout: `${`${SIZE}\n`.repeat(4)}9\n`.repeat(2), stderr: "" })
  })
)

it.scopedLive("an idle connection does not keep a script with fake timers alive", () =>
  Effect.gen(function* () {
    // If the server closed the idle connection, the script would end for that reason.
    const neverClosing = (handler) => Object.assign(createServer(handler), { keepAliveTimeout: 0 })
    const { url } = yield* serve((_, response) => response.end("x"), neverClosing)
    const result = yield* runScript(
      `import { mock } from "node:test"
      ${load}
      ${fake}
      const { fetch } = Client.make({ cache: "none" })
      console.log(await (await fetch("${url}")).text())`,
      { flags: ["--no-warnings"] }
    )
    expect(result).toEqual({ code: 0, stdout: "x\n", stderr: "" })
  })
)
