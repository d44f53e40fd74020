/** Compares the built package's exports with the checked-in report. `--write` updates the report. */
import assert from "node:assert/strict"
import { readFileSync, writeFileSync } from "node:fs"
import ts from "typescript"

const REPORT = "test/package/api.txt"

const entries = Object.entries(JSON.parse(readFileSync("package.json", "utf8")).exports)
  .filter(([, file]) => file.endsWith(".js"))
  .map(([subpath, file]) => [`effect-volley${subpath.slice(1)}`, file.replace(/\.js$/, ".d.ts")])

const program = ts.createProgram(
  entries.map(([, file]) => file),
  { module: ts.ModuleKind.NodeNext }
)
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })

const declarationsOf = (symbol) =>
  (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol).declarations ?? []

const isOurs = (node) => !node.getSourceFile().fileName.includes("node_modules")
const isStatement = (node) => {
  const holder = ts.isVariableDeclaration(node) ? node.parent.parent.parent : node.parent
  return holder !== undefined && ts.isSourceFile(holder)
}
const exportsOf = (file) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))
const seen = new Set(entries.flatMap(([, file]) => exportsOf(file).flatMap(declarationsOf)))

/** A declaration, and those without a public name that it is made of, which are promised just as much. */
const describe = (node) => {
  const parts = [
    printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()).replace(/^(export )?(declare )?/, "")
  ]
  const visit = (child) => {
    const symbol = ts.isIdentifier(child) ? checker.getSymbolAtLocation(child) : undefined
    for (const used of symbol ? declarationsOf(symbol) : []) {
      if (seen.has(used) || !isOurs(used) || !isStatement(used)) continue
      seen.add(used)
      parts.push(`(unexported) ${describe(used)}`)
    }
    ts.forEachChild(child, visit)
  }
  visit(node)
  return parts.join("\n")
}

const report = entries
  .flatMap(([name, file]) => [
    `## ${name}`,
    ...exportsOf(file)
      .toSorted((a, b) => (a.name < b.name ? -1 : 1))
      .flatMap((symbol) =>
        declarationsOf(symbol).map((node) => (ts.isSourceFile(node) ? `namespace ${symbol.name}` : describe(node)))
      ),
    ""
  ])
  .join("\n")

if (process.argv.includes("--write")) writeFileSync(REPORT, report)
assert.equal(report, readFileSync(REPORT, "utf8"))
console.log(`The exports match ${REPORT}`)
