import { expect, it } from "@effect/vitest"
import { build } from "esbuild"
import { root } from "../support/system.js"

const hasUndici = async (name) => {
  const stdin = { contents: `import { ${name} } from "./dist/index.js"; console.log(${name})`, resolveDir: root }
  const { metafile } = await build({
    stdin,
    bundle: true,
    platform: "node",
    write: false,
    metafile: true,
    logLevel: "error"
  })
  const [{ inputs }] = Object.values(metafile.outputs)
  return Object.keys(inputs).some((path) => path.includes("node_modules/undici/"))
}

it.each([
  ["Body", false],
  ["Parser", false],
  ["Request", false],
  ["RetryPolicy", false],
  ["VolleyError", false],
  ["Client", true]
])("a bundle of %s alone has the HTTP stack: %s", async (name, expected) => {
  expect(await hasUndici(name)).toBe(expected)
})
