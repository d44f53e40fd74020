/**
 * Compiles every `ts` block of the README and the docs against the built package, and checks their links and anchors.
 * With `--effect4` it compiles them as a reader on Effect 4 would write them.
 */
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { dirname, resolve } from "node:path"
import ts from "typescript"
import { stage } from "../effect4/stage.js"
import { forEffect4 } from "../support/manual.js"

const version = process.argv.includes("--effect4") ? 4 : 3
const project = version === 4 ? stage({ isForTests: true }) : "."

// For blocks that have no imports of their own.
const PRELUDE = `
import { FetchHttpClient, HttpBody, HttpClient } from "@effect/platform"
import { NodeHttpClient } from "@effect/platform-node"
import { Config, Context, Data, Effect, Layer, Metric, Option, Redacted, Schedule, Schema, Stream } from "effect"
import { Authenticator, Body, Cache, Client, Delivery, HttpStack, Network, Parser, Request } from "effect-volley"
import { RequestQueue, RetryPolicy, Volley, VolleyError } from "effect-volley"
import { openAsBlob, readFileSync } from "node:fs"
declare const url: string`.replaceAll("\n", ";")

const withoutCode = (text) => text.replaceAll(/^```.*?^```/gms, "")

/** The anchors that GitHub gives a page's headings. A repeated heading gets a number. */
const anchorsOf = (path) => {
  const anchors = new Set()
  for (const [, heading] of withoutCode(readFileSync(path, "utf8")).matchAll(/^#+ (.+)$/gm)) {
    const words = heading.toLowerCase().replaceAll(/[^\p{L}\p{N} _-]/gu, "")
    const plain = words.replaceAll(" ", "-")
    let anchor = plain
    for (let repeats = 1; anchors.has(anchor); repeats++) anchor = `${plain}-${repeats}`
    anchors.add(anchor)
  }
  return anchors
}

const leadsSomewhere = (page, link) => {
  const [file, anchor] = link.split("#")
  const target = file === "" ? page : resolve(dirname(page), file)
  if (!existsSync(target)) return false
  return anchor === undefined || !target.endsWith(".md") || anchorsOf(target).has(anchor)
}

const sources = new Map()
const problems = []

for (const page of ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)]) {
  const text = readFileSync(page, "utf8")
  for (const { 1: only, 2: code, index } of text.matchAll(/^```ts(?: effect([34]))?\n(.*?)^```/gms)) {
    if (only !== undefined && Number(only) !== version) continue
    const line = text.slice(0, index).split("\n").length
    // Padded, so that an error's line is the page's.
    const source = (code.startsWith("import") ? "" : PRELUDE) + "\n".repeat(line) + code
    sources.set(resolve(project, `${page}.${line}.ts`), version === 4 ? forEffect4(source) : source)
  }
  for (const [, link] of withoutCode(text).matchAll(/\]\((?!https?:)([^)]+)\)/g)) {
    if (!leadsSomewhere(page, link)) problems.push(`${page}: nothing at ${link}`)
  }
}

const options = {
  strict: true,
  noEmit: true,
  module: ts.ModuleKind.NodeNext,
  lib: ["lib.es2023.d.ts"],
  types: ["node"],
  typeRoots: [resolve(project, "node_modules/@types")]
}
const host = ts.createCompilerHost(options)
host.readFile = (path) => sources.get(resolve(path)) ?? ts.sys.readFile(path)
const typeTests = version === 3 ? ["test/package/types.ts", "test/package/releasedTypes.ts"] : []
const program = ts.createProgram([...sources.keys(), ...typeTests], options, host)

for (const file of program.getSourceFiles().filter(({ fileName }) => !fileName.includes("node_modules"))) {
  const found = [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)]
  if (found.length > 0) problems.push(ts.formatDiagnostics(found, host))
}

console.log(problems.join("\n") || `${sources.size} examples in the docs compile on Effect ${version}`)
process.exitCode = Math.min(1, problems.length)
