/**
 * Builds the JavaScript in dist, beside the declarations that tsc writes.
 *
 * The source's two hundred modules are joined into a few, since Node takes about half a millisecond to load each.
 */
import { build } from "esbuild"
import { readFileSync } from "node:fs"
import { basename, join, relative, resolve, sep } from "node:path"

const { exports } = JSON.parse(readFileSync("package.json", "utf8"))
const publicModules = Object.keys(exports)
  .filter((name) => name !== "." && name !== "./package.json")
  .map((name) => name.replace("./", "./src/") + ".ts")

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
const nameInDist = (path) => `if-this-fails-you-have-the-wrong-effect--${basename(path, ".js")}`

const keepApart = {
  name: "keep-apart",
  setup({ onResolve }) {
    onResolve({ filter: /\/loadUndici\.cjs$/ }, () => ({ path: "./loadUndici.cjs", external: true }))
    onResolve({ filter: /\/effect\/index\.js$/ }, () => ({ path: `./${nameInDist(effectPath)}.js`, external: true }))
    onResolve({ filter: /\/on-effect-.*\.js$/ }, ({ path }) => ({ path: `./${nameInDist(path)}.js`, external: true }))
  }
}

// These only describe requests. A program or a bundle that has nothing else gets none of the queue.
const descriptions = ["Authenticator", "Body", "Parser", "Request", "Response", "RetryPolicy", "VolleyError"].map(
  (name) => resolve(`src/${name}.ts`)
)

/**
 * esbuild makes one chunk for each set of entry points that share some code, and each chunk adds to the time to import.
 * So every other entry point is wrapped in a module that imports the index too, which leaves one chunk for the queue.
 */
const shareOneChunk = {
  name: "share-one-chunk",
  setup({ onLoad, onResolve }) {
    onResolve({ filter: /^\./ }, ({ kind, namespace, path, resolveDir }) => {
      const file = resolve(resolveDir, path).replace(/\.js$/, ".ts")
      // Without this, `sideEffects: false` in package.json would let esbuild drop the import of the index.
      if (namespace === "wrapper") return { path: file, sideEffects: true }
      const isEntryPoint = kind === "entry-point" || kind === "dynamic-import"
      if (!isEntryPoint || descriptions.includes(file)) return undefined
      return { path: relative(".", file).replaceAll(sep, "/"), namespace: "wrapper" }
    })
    onLoad({ filter: /./, namespace: "wrapper" }, ({ path }) => ({
      contents: `import "./src/index.ts"\nexport * from "./${path}"`,
      resolveDir: "."
    }))
  }
}

await Promise.all([
  build({ ...bundled, entryPoints: publicModules, splitting: true, plugins: [keepApart, shareOneChunk] }),
  build({ ...bundled, entryPoints: [{ in: effectModule, out: nameInDist(effectPath) }] }),
  build({ ...common, entryPoints: [undiciLoader], format: "cjs", outExtension: { ".js": ".cjs" } }),
  // It is not joined, so that its exports stay module namespaces, which users' bundlers can prune.
  build({ ...common, entryPoints: ["src/index.ts"] })
])
