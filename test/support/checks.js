/** What several checks of the package need, made once for all of them where `.ci/run` names a folder to keep it in. */
import { execFileSync } from "node:child_process"
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** A folder that goes when this process ends. */
export const makeScratch = (name) => {
  const folder = mkdtempSync(join(tmpdir(), `volley-${name}-`))
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Whether other checks use `checksFolder` too. */
export const isShared = Boolean(process.env.CHECKS_FOLDER)

export const checksFolder = isShared ? process.env.CHECKS_FOLDER : makeScratch("checks")

/** Gives the path of the package's tarball, and packs it if it is not there yet. */
export const packOnce = () => {
  const { name, version } = JSON.parse(readFileSync("package.json", "utf8"))
  const tarball = join(checksFolder, `${name}-${version}.tgz`)
  if (!existsSync(tarball)) execFileSync("npm", ["pack", "--silent", "--pack-destination", checksFolder])
  return tarball
}
