import { readFileSync, realpathSync, statSync } from "node:fs"
import { homedir } from "node:os"
import { dirname, isAbsolute, join, sep } from "node:path"

interface Application {
  readonly name: string
  readonly version: string | undefined
  readonly usesUs?: boolean
}

/** Safe both as a folder name and as a User-Agent product: "@acme/tool" becomes "acme-tool". */
const plain = (text: string): string => text.replace(/^[@.]+/, "").replace(/[^\w.+-]+/g, "-")

const nearestPackage = (folder: string): Application | undefined => {
  try {
    // Checked field by field below.
    const { name, version, ...rest } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8")) as Record<
      string,
      unknown
    >
    if (typeof name === "string" && plain(name) !== "") {
      const usesUs = JSON.stringify([rest.dependencies, rest.peerDependencies]).includes("effect-volley")
      return { name: plain(name), version: typeof version === "string" ? plain(version) : undefined, usesUs }
    }
  } catch {
    // No readable package here, so the search goes on above.
  }
  return dirname(folder) === folder ? undefined : nearestPackage(dirname(folder))
}

const scriptFolder = (): string => {
  try {
    const path = realpathSync(process.argv[1] ?? "package.json")
    return statSync(path).isDirectory() ? path : dirname(path)
  } catch {
    return process.cwd()
  }
}

/** An installed package that does not use this library itself is a launcher, such as a test runner. */
const findApplication = (): Application | undefined => {
  const folder = scriptFolder()
  const own = nearestPackage(folder)
  const isLauncher = folder.split(sep).includes("node_modules") && own?.usesUs !== true
  return (isLauncher ? nearestPackage(process.cwd()) : undefined) ?? own
}

let found: Application | undefined

/** The package that holds the running script. */
const application = (): Application => {
  found ??= findApplication() ?? { name: "effect-volley", version: undefined }
  return found
}

export const defaultUserAgent = (): string => {
  const { name, version } = application()
  return version ? `${name}/${version}` : name
}

const userCacheFolder = (): string => {
  const { LOCALAPPDATA, XDG_CACHE_HOME } = process.env
  if (XDG_CACHE_HOME !== undefined && isAbsolute(XDG_CACHE_HOME)) return XDG_CACHE_HOME
  if (process.platform === "win32") return LOCALAPPDATA ?? join(homedir(), "AppData", "Local")
  return process.platform === "darwin" ? join(homedir(), "Library", "Caches") : join(homedir(), ".cache")
}

/** Undefined for a user who has no home folder, as in some containers. */
export const defaultCacheDirectory = (): string | undefined => {
  try {
    const folder = userCacheFolder()
    return isAbsolute(folder) ? join(folder, application().name) : undefined
  } catch {
    return undefined
  }
}
