/** Reads the manual's examples as their readers do. */
import { readFileSync } from "node:fs"

/** A comment `// Effect 4: …` replaces the line above it. The number of lines stays the same. */
export const forEffect4 = (code) =>
  code.replaceAll(/^.*\n( *)\/\/ Effect 4: (.*)$/gm, "\n$1$2").replaceAll('"@effect/platform"', '"effect/http"')

/** The first program under a heading of the recipes. */
export const recipeOf = (title) => {
  const page = readFileSync(new URL("../../docs/recipes.md", import.meta.url), "utf8")
  const [, section] = page.split(`\n## ${title}\n`)
  return /^```[jt]s\n(.*?)^```/ms.exec(section)[1]
}
