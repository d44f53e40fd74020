/** The entities that an XML document declares for itself (XML 1.0 §4.4). External ones are never read. */

/** How many characters the expansion may add to a document. */
export const MAX_EXPANSION = 4_000_000
const MAX_NESTING = 64

export class Runaway extends Error {}

// Each alternative may run to the end of the text, so that one which never closes is not searched for twice.
const INERT = String.raw`<!--.*?(?:-->|$)|<\?.*?(?:\?>|$)`
const LITERAL = `"[^"]*(?:"|$)|'[^']*(?:'|$)`
const IN_PROLOG = new RegExp(String.raw`${INERT}|<!ENTITY\s+([^\s%"']+)\s+(${LITERAL})|${LITERAL}|(<[^!?])`, "gs")
const IN_CONTENT = new RegExp(String.raw`${INERT}|<!\[CDATA\[.*?(?:\]\]>|$)|&([^\s&;#<]+);`, "gs")

const PREDEFINED = ["amp", "apos", "gt", "lt", "quot"]

/** §4.5: character references are replaced when the entity is declared. */
const replacementOf = (literal: string): string =>
  literal.slice(1, -1).replace(/&#(x[\da-f]+|\d+);/gi, (whole, digits: string) => {
    const point = Number(`0${digits}`)
    return point <= 0x10ffff ? String.fromCodePoint(point) : whole
  })

/** The document with its own entities written out. */
export const expandEntities = (document: string): string => {
  if (!document.includes("<!ENTITY")) return document
  const declared = new Map<string, string>()
  let rootAt = document.length
  for (const { 1: name, 2: literal = "", 3: root, index } of document.matchAll(IN_PROLOG)) {
    if (root !== undefined) {
      rootAt = index
      break
    }
    // §4.2: the first declaration binds.
    if (name !== undefined && !declared.has(name) && !PREDEFINED.includes(name))
      declared.set(name, replacementOf(literal))
  }
  let budget = MAX_EXPANSION
  const expand = (text: string, within: ReadonlyArray<string>): string =>
    text.replace(IN_CONTENT, (whole, name: string | undefined) => {
      const replacement = name === undefined ? undefined : declared.get(name)
      if (name === undefined || replacement === undefined) return whole
      if (within.includes(name)) throw new SyntaxError(`the entity &${name}; refers to itself`)
      budget -= replacement.length + 1
      if (budget < 0 || within.length >= MAX_NESTING) throw new Runaway()
      const expanded = expand(replacement, [...within, name])
      // Plain text may land in an attribute, which its quotes must not end.
      return expanded.includes("<") ? expanded : expanded.replaceAll('"', "&quot;").replaceAll("'", "&apos;")
    })
  return document.slice(0, rootAt) + expand(document.slice(rootAt), [])
}
