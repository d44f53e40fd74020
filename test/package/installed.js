/** Installs the package into empty folders, from a tarball and from git, and runs the README's example there. */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { makeScratch, packOnce } from "../support/checks.js"

const scratch = makeScratch("installed")

const run = (command, args, options) => execFileSync(command, args, { encoding: "utf8", timeout: 900_000, ...options })

const server = createServer().listen(0, "127.0.0.1")
await once(server, "listening")
const { port } = server.address()
server.close()

const readme = readFileSync("README.md", "utf8")
const peers = /^npm install \S+effect-volley-[\d.]+\.tgz (.+)$/m.exec(readme)[1].split(" ")
const example = /`example\.mjs`.*?^```ts\n(.*?)^```/ms.exec(readme)[1].replaceAll("8137", port)

const withoutOptionalPeers = `
  import assert from "node:assert/strict"
  import { Client } from "effect-volley"
  import * as Image from "effect-volley/Image"
  import "effect-volley/ImageLoader"
  import * as RedisCache from "effect-volley/RedisCache"
  import "effect-volley/RedisJournal"
  import * as Testing from "effect-volley/Testing"
  const fetchImage = (cache) =>
    Client.make({ cache, stack: Testing.makeStack({ "*": {} }).layer }).execute(Image.request("https://a.test/"))
  await assert.rejects(fetchImage("none"), /npm install sharp/)
  await assert.rejects(fetchImage(RedisCache.layer({ url: "redis://127.0.0.1:${port}" })), /npm install redis/)
  await assert.rejects(import("effect-volley/internal/lru.js"), { code: "ERR_PACKAGE_PATH_NOT_EXPORTED" })`

const tarball = packOnce()
console.log(run("npx", ["publint", "--strict", tarball]))
console.log(run("npx", ["attw", "--profile", "esm-only", "--format", "table-flipped", tarball]))

for (const [name, source] of Object.entries({ tarball, git: `git+${pathToFileURL(process.cwd())}` })) {
  const cwd = join(scratch, name)
  mkdirSync(cwd)
  run("npm", ["install", "--prefix", cwd, "--no-audit", "--no-fund", source, ...peers], { cwd })
  writeFileSync(join(cwd, "example.mjs"), example)
  const env = { ...process.env, XDG_CACHE_HOME: join(cwd, "cache"), no_proxy: "*" }
  const outputs = [1, 2].map(() => run(process.execPath, ["example.mjs"], { cwd, env }))
  assert.deepEqual(
    outputs.map((it) => it.split("The server got").length - 1),
    [1, 0]
  )
  assert.deepEqual(
    outputs.map((it) => it.match(/Ada/g).length),
    [3, 3]
  )
  run(process.execPath, ["--input-type=module", "--eval", withoutOptionalPeers], { cwd, env })
  console.log(`Installed from ${name}: one request on the first run, none on the second`)
}
