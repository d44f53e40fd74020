/** Runs before each test file. Files share a process, so it also undoes what the one before may have left behind. */
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, vi } from "vitest"
import { realTimers } from "./realTimers.js"

vi.useRealTimers()
vi.unstubAllEnvs()
vi.unstubAllGlobals()
// `useRealTimers` deletes a fake timer that a test has wrapped, and does not bring the real one back.
Object.assign(globalThis, realTimers)

// No test may go through the machine's proxy, or touch the user's own cache folder.
for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name]
const home = (process.env.XDG_CACHE_HOME = mkdtempSync(join(tmpdir(), "volley-home-")))
afterAll(() => rmSync(home, { recursive: true, force: true }))
