import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const src = fileURLToPath(new URL("src", import.meta.url))

export default defineConfig({
  // By default it leaves .cts files out.
  esbuild: { include: /\.c?ts$/ },
  resolve: {
    alias: [
      { find: /^effect-volley$/, replacement: `${src}/index.ts` },
      { find: /^effect-volley\/(\w+)$/, replacement: `${src}/$1.ts` }
    ]
  },
  test: {
    include: ["test/**/*.test.ts"],
    setupFiles: ["test/support/setup.ts"],
    testTimeout: 60_000,
    hookTimeout: 60_000
  }
})
