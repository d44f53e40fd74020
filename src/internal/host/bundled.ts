/**
 * In an ES module bundle, esbuild leaves the `require` calls of CommonJS packages, such as undici's for Node's own
 * modules, to a global `require`. This provides one there, and does nothing anywhere else.
 */
const isRequireBroken = (): boolean => {
  if (typeof require !== "function") return false
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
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

if (isRequireBroken()) {
  Object.defineProperty(globalThis, "require", { value: requireBuiltIn, configurable: true, writable: true })
}

export {}
