import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll } from "vitest"

// No test may go through the machine's proxy, or touch the user's own cache folder.
for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name]
const home = (process.env.XDG_CACHE_HOME = mkdtempSync(join(tmpdir(), "volley-home-")))
afterAll(() => rmSync(home, { recursive: true, force: true }))
