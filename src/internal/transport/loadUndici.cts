/**
 * Loads undici when it is first needed. A script that only hits the cache, or only speaks HTTP/2, is spared its hundred
 * modules. This file is CommonJS because `require` is synchronous, and bundlers follow it.
 */
/* eslint-disable @typescript-eslint/no-require-imports */
import type * as Undici from "undici"

const isRequireBroken = (): boolean => {
  try {
    require("node:os")
    return false
  } catch {
    return true
  }
}

const requireBuiltIn = (name: string): object => {
  const found = process.getBuiltinModule(name)
  if (found === undefined) throw Object.assign(new Error(`Cannot find module '${name}'`), { code: "MODULE_NOT_FOUND" })
  return found
}

// In an ES module bundle, esbuild leaves the `require` calls for Node's own modules to a global one, which is missing.
if (isRequireBroken()) {
  Object.defineProperty(globalThis, "require", { value: requireBuiltIn, configurable: true, writable: true })
}

// Bun replaces the bare name with a stub.
const loadAll = () => require("undici/index.js") as typeof Undici

/** The client alone is a fifth of the modules. Its path is not documented, so a later undici may have moved it. */
const loadClient = (): typeof Undici.Client => {
  try {
    return require("undici/lib/dispatcher/client.js") as typeof Undici.Client
  } catch {
    return loadAll().Client
  }
}

export = { loadAll, loadClient }
