/** Installs both packages as users do, and has them make real requests on every host. It takes some minutes. */
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { dirname, join, resolve } from "node:path"
import { promisify } from "node:util"
import { checksFolder, makeScratch, packOnce } from "../support/checks.js"
import { fromNpm, nodeOf } from "../support/hosts.js"
import { startOrigins } from "./probeOrigins.js"

const scratch = makeScratch("hosts")

const run = async (cwd, [command, ...args], env = {}) =>
  (await promisify(execFile)(command, args, { cwd, env: { ...process.env, ...env }, timeout: 600_000 })).stdout

const nodes = [20, 22, 24, 26].map((major) => [`Node ${major}`, nodeOf(major)])
const [bun, deno, esbuild, pnpm] = Object.entries({ bun: "1", deno: "2", esbuild: "0.28", pnpm: "12" }).map(
  ([name, version]) => fromNpm(name, version)
)
const origins = await startOrigins()

packOnce()
await run(".", [process.execPath, "test/effect4/pack.js", checksFolder])
const { version } = JSON.parse(readFileSync("package.json", "utf8"))

const packages = [
  // The build script is that of a package under @effect/platform.
  {
    name: "effect-volley",
    peers: ["effect@3", "@effect/platform@0.97"],
    pnpmFlags: ["--ignore-scripts"],
    other: "effect-volley-4"
  },
  { name: "effect-volley-4", peers: ["effect@4"], pnpmFlags: [], other: "effect-volley" }
]

/** An application with the package installed under the name that the probe imports. */
const install = async (label, command, { name }, peers) => {
  const folder = join(scratch, `${label}-${name}`)
  mkdirSync(folder)
  writeFileSync(join(folder, "package.json"), '{ "type": "module" }')
  await run(folder, [...command, `effect-volley@file:${join(checksFolder, `${name}-${version}.tgz`)}`, ...peers])
  cpSync("test/package/probe.js", join(folder, "probe.js"))
  return folder
}

const probe = async (label, folder, command) => {
  const PROBE = JSON.stringify({ ...origins, folder: mkdtempSync(join(scratch, "cache-")) })
  assert.equal(await run(folder, command, { PROBE }), "ok\n", label)
  console.log(`  ${label}`)
}

const checkDeclarations = async (folder) => {
  const { exports } = JSON.parse(readFileSync("package.json", "utf8"))
  const modules = Object.keys(exports).filter((it) => !it.endsWith(".json"))
  const use = `import { Client } from "effect-volley"\nexport const fetch: typeof globalThis.fetch = Client.make().fetch`
  writeFileSync(
    join(folder, "use.ts"),
    [...modules.map((it, index) => `export * as m${index} from "effect-volley${it.slice(1)}"`), use].join("\n")
  )
  const flags = ["--noEmit", "--strict", "--module", "nodenext", "--lib", "esnext,dom,dom.iterable", "--types", "node"]
  await run(folder, [process.execPath, resolve("node_modules/typescript/bin/tsc"), ...flags, "use.ts"])
  console.log("  declarations, with the DOM library and without skipLibCheck")
}

const checkMaps = (folder) => {
  const dist = join(folder, "node_modules/effect-volley/dist")
  const built = readdirSync(dist, { recursive: true }).filter((name) => !name.endsWith(".map") && /\.[jt]s$/.test(name))
  assert.ok(built.length > 0)
  for (const name of built) {
    const { sources } = JSON.parse(readFileSync(join(dist, `${name}.map`), "utf8"))
    for (const source of sources) assert.ok(existsSync(join(dist, dirname(name), source)), `a source of ${name}`)
  }
  console.log("  source maps and declaration maps")
}

const npm = ["npm", "install", "--no-audit", "--no-fund"]

for (const it of packages) {
  console.log(it.name)
  const folder = await install("npm", npm, it, [...it.peers, "@types/node@20"])
  assert.ok(!existsSync(join(folder, "node_modules/@effect/platform-node")))
  for (const [label, node] of nodes) await probe(label, folder, [node, "probe.js"])
  await probe("Bun", folder, [bun, "probe.js"])
  await probe("Deno", folder, [deno, "run", "-A", "probe.js"])
  for (const [format, file] of Object.entries({ esm: "bundle.mjs", cjs: "bundle.cjs" })) {
    // Away from any node_modules.
    await run(folder, [
      esbuild,
      "probe.js",
      "--bundle",
      "--platform=node",
      `--format=${format}`,
      `--outfile=${join(scratch, file)}`
    ])
    await probe(`an esbuild bundle, ${format}`, scratch, [process.execPath, file])
  }
  await probe("pnpm", await install("pnpm", [pnpm, "add", ...it.pnpmFlags], it, it.peers), [
    process.execPath,
    "probe.js"
  ])
  await checkDeclarations(folder)
  checkMaps(folder)

  const wrong = await install(
    "wrong",
    [...npm, "--legacy-peer-deps"],
    it,
    packages.find(({ name }) => name === it.other).peers
  )
  const printMessage = 'import("effect-volley").catch((error) => console.log(error.message))'
  for (const [label, node] of nodes) {
    const message = await run(wrong, [node, "--eval", printMessage])
    assert.match(message, new RegExp(`the-wrong-effect.*-install-${it.other}\\.js`), label)
  }
  console.log(`  on the wrong Effect, the error names ${it.other}`)
}
