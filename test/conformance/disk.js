// Adapter for an outside HTTP cache test suite, which takes any `fetch`.
import { Client } from "effect-volley"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

const directory = mkdtempSync(join(tmpdir(), "volley-conformance-"))
process.on("exit", () => rmSync(directory, { recursive: true, force: true }))

export default Client.make({ cache: { directory, memoryBytes: 0 }, proxy: false }).fetch
