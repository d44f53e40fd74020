/**
 * Builds the JavaScript in dist, beside the declarations that tsc writes.
 *
 * The source's two hundred modules are joined into a few, since Node takes about half a millisecond to load each.
 */
import { build } from "esbuild"
import { readFileSync } from "node:fs"
import { basename, join } from "node:path"

const { exports } = JSON.parse(readFileSync("package.json", "utf8"))
const publicModules = Object.keys(exports)
  .filter((name) => name !== "." && name !== "./package.json")
  .map((name) => join("src", `${name}.ts`))

const common = {
  outdir: "dist",
  entryNames: "[name]",
  platform: "node",
  target: "node20",
  format: "esm",
  sourcemap: true,
  sourcesContent: false,
  logLevel: "warning"
}
const bundled = { ...common, bundle: true, packages: "external" }

// Two files stay on their own: one is CommonJS, and the other's name tells a user who has the wrong Effect what to do.
const undiciLoader = "src/internal/transport/loadUndici.cts"
const [, effectPath] = /from "(.*)\.js"/.exec(readFileSync("src/internal/effect/index.ts", "utf8"))
const effectModule = join("src/internal/effect", `${effectPath}.ts`)

const keepApart = {
  name: "keep-apart",
  setup({ onResolve }) {
    onResolve({ filter: /\/loadUndici\.cjs$/ }, () => ({ path: "./loadUndici.cjs", external: true }))
    onResolve({ filter: /\/effect\/index\.js$/ }, () => ({ path: `./${basename(effectPath)}.js`, external: true }))
    onResolve({ filter: /\/on-effect-.*\.js$/ }, ({ path }) => ({ path: `./${basename(path)}`, external: true }))
  }
}

await Promise.all([
  build({ ...bundled, entryPoints: publicModules, splitting: true, plugins: [keepApart] }),
  build({ ...bundled, entryPoints: [effectModule] }),
  build({ ...common, entryPoints: [undiciLoader], format: "cjs", outExtension: { ".js": ".cjs" } }),
  // It is not joined, so that its exports stay module namespaces, which users' bundlers can prune.
  build({ ...common, entryPoints: ["src/index.ts"] })
])
