import { fileURLToPath } from "node:url"
import configOf from "../../vitest.config.ts"

const base = configOf({ mode: "test" })

const here = (name) => fileURLToPath(new URL(`names/${name}.js`, import.meta.url))

export default {
  esbuild: base.esbuild,
  resolve: {
    alias: [
      ...base.resolve.alias,
      { find: /^effect$/, replacement: here("effect") },
      { find: /^@effect\/platform$/, replacement: here("platform") },
      { find: /^@effect\/platform-node$/, replacement: here("platformNode") },
      { find: /^@effect\/vitest$/, replacement: here("vitest") }
    ]
  },
  test: { ...base.test, include: [...base.test.include, "test/effect4/*.only4.js"] }
}
