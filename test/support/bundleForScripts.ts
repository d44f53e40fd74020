/**
 * Joins the built package and Effect into a few files, for the scripts that tests start.
 *
 * Node spends most of such a script's life on loading Effect's hundreds of modules one by one.
 */
import { build } from "esbuild"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join, resolve } from "node:path"

/** It is CommonJS, and stays where it is, as in the package. */
const keepUndiciLoader = {
  name: "keep-undici-loader",
  setup: ({ onResolve }) =>
    onResolve({ filter: /\.cjs$/ }, ({ path, resolveDir }) => ({ path: resolve(resolveDir, path), external: true }))
}

export default async ({ provide }) => {
  const { dependencies, exports, version } = JSON.parse(readFileSync("package.json", "utf8"))

  // Under node_modules, so that a script finds every other package.
  mkdirSync("node_modules/.cache", { recursive: true })
  const folder = mkdtempSync(resolve("node_modules/.cache/scripts-"))
  const manifest = { name: "effect-volley", version, type: "module", exports }
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest))

  await build({
    entryPoints: Object.values(exports).filter((file) => file.endsWith(".js")),
    outdir: join(folder, "dist"),
    bundle: true,
    splitting: true,
    platform: "node",
    format: "esm",
    external: [...Object.keys(dependencies), "@effect/platform-node", "redis", "sharp"],
    plugins: [keepUndiciLoader],
    logLevel: "error"
  })

  provide("bundleFolder", folder)
  return () => rmSync(folder, { recursive: true, force: true })
}
