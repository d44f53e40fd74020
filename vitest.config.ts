import { availableParallelism } from "node:os"
import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import { SlowFirst, slowFiles } from "./test/support/slowFiles.ts"

const src = fileURLToPath(new URL("src", import.meta.url))

// One more than there are cores, since some tests mostly wait. Each one loads everything, so many gain nothing.
const workers = Math.min(availableParallelism() + 1, 8)

export default defineConfig(({ mode }) => ({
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
    exclude: ["**/node_modules/**", ...(mode === "quick" ? slowFiles : [])],
    globalSetup: ["test/support/bundleForScripts.ts"],
    setupFiles: ["test/support/setup.ts"],
    // Loading Effect and the source anew would cost each file two seconds.
    isolate: false,
    // With a lower minimum the pool ends idle workers early, which can abort the run with "Terminating worker thread".
    minWorkers: workers,
    maxWorkers: workers,
    // Fibers make much short-lived garbage, which a larger young generation collects less often.
    poolOptions: { forks: { execArgv: ["--min-semi-space-size=64", "--max-semi-space-size=64"] } },
    sequence: { sequencer: SlowFirst },
    testTimeout: 60_000,
    hookTimeout: 60_000
  }
}))
