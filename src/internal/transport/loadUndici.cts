/**
 * Loads undici when it is first needed. A script that only hits the cache, or only speaks HTTP/2, is spared its hundred
 * modules. This file is CommonJS because `require` is synchronous, and bundlers follow it.
 */
import type * as Undici from "undici"

// Bun replaces the bare name with a stub.
// eslint-disable-next-line @typescript-eslint/no-require-imports
export = (): typeof Undici => require("undici/index.js") as typeof Undici
