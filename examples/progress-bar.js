// Downloads a file over a connection that breaks halfway, and draws its progress.
// Give it a URL and a path to download a file of your own. After Ctrl-C, the same command goes on where it stopped.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { startOrigin } from "./origin.js"

const SIZE = 4_000_000
const STEP = 100_000

const origin = await startOrigin(async ({ headers: { range }, socket }, response) => {
  const from = Number(range?.match(/\d+/) ?? 0)
  if (range) response.setHeader("content-range", `bytes ${from}-${SIZE - 1}/${SIZE}`)
  response.writeHead(range ? 206 : 200, { etag: '"1"', "content-length": SIZE - from })
  for (let at = from; at < SIZE; at += STEP) {
    if (!range && at === SIZE / 2) return socket.destroy()
    response.write(Buffer.alloc(Math.min(STEP, SIZE - at)))
    await setTimeout(20)
  }
  response.end()
})

const draw = ({ receivedBytes, totalBytes }) => {
  const share = totalBytes ? receivedBytes / totalBytes : 0
  process.stdout.write(`\r[${"#".repeat(40 * share).padEnd(40)}] ${Math.floor(100 * share)}%`)
}

const folder = mkdtempSync(join(tmpdir(), "volley-example-"))
const [url = origin, path = url === origin ? join(folder, "file.bin") : "file.bin"] = process.argv.slice(2)

RequestQueue.download(Request.bytes(url), path, { onProgress: draw, keepPartial: true }).pipe(
  Effect.flatMap(({ attempts, value }) => Console.log(`\nSaved ${value.bytes} bytes in ${attempts} attempts`)),
  Effect.ensuring(Effect.sync(() => rmSync(folder, { recursive: true }))),
  Effect.provide(Volley.layer({ cache: "none", proxy: url === origin ? false : undefined })),
  NodeRuntime.runMain
)
