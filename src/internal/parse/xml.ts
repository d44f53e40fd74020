import type * as Xml from "@rgrove/parse-xml"
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import { andThen, lazyModule } from "../effect/eager.js"
import { messageOf } from "../description/messageOf.js"
import { expandEntities, MAX_EXPANSION, Runaway } from "./entities.js"
import { type Input, overLimit, type Parse, refuse } from "./parser.js"
import { decodeText, explainMismatch } from "./text.js"

/** An XML element as plain data, which a Schema can decode. */
export interface XmlElement {
  /** As written, with any prefix. */
  readonly name: string
  readonly localName: string
  /** The URI that the element's prefix, or the default namespace, is bound to. */
  readonly namespace: string | undefined
  /** By name as written, `xmlns` declarations included. */
  readonly attributes: Readonly<Record<string, string>>
  /** The elements directly inside. */
  readonly children: ReadonlyArray<XmlElement>
  /** The text and CDATA directly inside, joined and untrimmed. */
  readonly text: string
  /** Text and elements in document order, for mixed content. Not enumerable, so a tree prints each element once. */
  readonly content: ReadonlyArray<XmlElement | string>
}

const DEFAULT_MAX_DEPTH = 256

/** Deeper than this, the XML library would run out of stack. */
export const MAX_XML_DEPTH = 1000

const libraries = lazyModule(() => Promise.all([import("@rgrove/parse-xml"), import("entities/decode")]))

/** The enclosing elements' attributes, innermost first, in which prefixes are looked up. */
interface Scope {
  readonly attributes: Readonly<Record<string, string>>
  readonly outer: Scope | undefined
  readonly depth: number
}

const documentScope: Scope = {
  attributes: { "xmlns:xml": "http://www.w3.org/XML/1998/namespace" },
  outer: undefined,
  depth: 0
}

const declared = (scope: Scope | undefined, attribute: string): string | undefined =>
  scope && (scope.attributes[attribute] ?? declared(scope.outer, attribute))

const toTree = (xml: typeof Xml, element: Xml.XmlElement, outer: Scope, maxDepth: number): XmlElement => {
  const { name } = element
  const scope = { attributes: { ...element.attributes }, outer, depth: outer.depth + 1 }
  if (scope.depth > maxDepth) throw new RangeError("too deep")
  const colon = name.indexOf(":")
  const namespace = declared(scope, colon < 0 ? "xmlns" : `xmlns:${name.slice(0, colon)}`) || undefined
  if (colon >= 0 && namespace === undefined) throw new SyntaxError(`the prefix of <${name}> is not declared`)
  const content = element.children.flatMap((node): Array<XmlElement | string> => {
    if (node instanceof xml.XmlElement) return [toTree(xml, node, scope, maxDepth)]
    return node instanceof xml.XmlText ? [node.text] : []
  })
  const tree = {
    name,
    localName: name.slice(colon + 1),
    namespace,
    attributes: scope.attributes,
    children: content.filter((node) => typeof node !== "string"),
    text: content.filter((node) => typeof node === "string").join(""),
    content
  }
  return Object.defineProperty(tree, "content", { enumerable: false })
}

const parseText = (
  input: Input,
  text: string,
  xml: typeof Xml,
  decodeHtml: (text: string) => string
): Effect.Effect<XmlElement, VolleyError> => {
  const maxDepth = input.options.maxXmlDepth ?? DEFAULT_MAX_DEPTH
  try {
    // Strictly the prolog comes first, but templates and editors put a blank line before it.
    const { root } = xml.parseXml(expandEntities(text.trimStart()), {
      // Feeds use HTML's entities without declaring them.
      resolveUndefinedEntity: (entity) => (decodeHtml(entity) === entity ? undefined : decodeHtml(entity))
    })
    if (root === null) throw new SyntaxError("it has no root element")
    return Exit.succeed(toTree(xml, root, documentScope, maxDepth))
  } catch (error) {
    if (error instanceof Runaway) {
      return overLimit(
        input,
        "the characters that the XML's entities expand to are more than",
        "xmlEntities",
        MAX_EXPANSION,
        false
      )
    }
    // The library recurses, so a document far over the limit ends there, in a RangeError too.
    if (error instanceof RangeError)
      return overLimit(input, "the XML nests deeper than", "maxXmlDepth", maxDepth, maxDepth < MAX_XML_DEPTH)
    // Only the first line: the rest quotes the body.
    const [problem] = messageOf(error).split("\n")
    return refuse(input, explainMismatch(input, text, "XML") ?? `the body is not well-formed XML: ${problem}`)
  }
}

export const parseXml: Parse<XmlElement> = (input) =>
  andThen(decodeText(input, "xml"), (text) =>
    andThen(libraries(), ([xml, html]) => parseText(input, text, xml, html.decodeHTMLStrict))
  )
