/** Builds the source as `effect-volley-4`, in a folder that cannot see Effect 3. */
import { execFileSync } from "node:child_process"
import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from "node:fs"
import { basename, join } from "node:path"
import { fileURLToPath } from "node:url"
import { checksFolder, isShared } from "../support/checks.js"

const EFFECT = "4.2.1"

const OF_RECIPES = ["@types/split2", "csv-parse", "eventsource-parser", "iconv-lite", "lossless-json", "split2"]

export const root = fileURLToPath(new URL("../..", import.meta.url))

export const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, stdio: ["ignore", 2, 2] })

const pick = (record, names) => Object.fromEntries(names.map((name) => [name, record[name]]))

const manifestOf = (ours, isForTests) => {
  const optional = ["redis", "sharp"]
  const tools = [
    "typescript",
    "esbuild",
    "@types/node",
    ...optional,
    ...(isForTests
      ? ["vitest", "bullmq", "cli-progress", "selfsigned", "tough-cookie", "valibot", "zod", ...OF_RECIPES]
      : [])
  ]
  return {
    ...ours,
    name: "effect-volley-4",
    description: `${ours.description}. This is the package for Effect 4`,
    files: ["dist", "docs", "src"],
    scripts: {},
    peerDependencies: { effect: `^${EFFECT}`, ...pick(ours.peerDependencies, optional) },
    peerDependenciesMeta: pick(ours.peerDependenciesMeta, optional),
    devDependencies: {
      effect: EFFECT,
      ...(isForTests && { "@effect/platform-node": EFFECT, "fast-check": "^3.23.2" }),
      ...pick(ours.devDependencies, tools)
    }
  }
}

const build = (folder, isForTests) => {
  const names = [
    "src",
    "docs",
    "README.md",
    "tsconfig.json",
    "esbuild.config.js",
    ...(isForTests ? ["test", "examples", "vitest.config.ts"] : [])
  ]
  const filter = (path) => basename(path) !== "node_modules" && path !== join(root, "src/internal/effect/v3")
  for (const name of names) cpSync(join(root, name), join(folder, name), { recursive: true, filter })

  const write = (path, text) => writeFileSync(join(folder, path), `${text}\n`)
  write("src/internal/effect/index.ts", 'export * from "./v4/on-effect-3-install-effect-volley.js"')
  write("src/internal/effect/client.ts", 'export * from "./v4/client.js"')
  const ours = JSON.parse(readFileSync(join(root, "package.json"), "utf8"))
  write("package.json", JSON.stringify(manifestOf(ours, isForTests), null, 2))

  run(folder, "npm", "install", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error")
  run(folder, process.execPath, "node_modules/typescript/bin/tsc")
  run(folder, process.execPath, "esbuild.config.js")
  // For the scripts that tests and benchmarks start.
  if (isForTests) symlinkSync(folder, join(folder, "node_modules/effect-volley"), "junction")
}

/** Gives the folder. Checks that share it build it once, with all that the tests need. */
export const stage = ({ isForTests = isShared } = {}) => {
  const folder = join(checksFolder, "effect4")
  if (!existsSync(folder)) build(folder, isForTests)
  return folder
}
