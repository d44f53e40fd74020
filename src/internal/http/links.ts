/** RFC 8288 §3. Commas and semicolons may stand inside a target or a quoted value. */
const PART = /<([^<>]*)>|;\s*([^\s=;,"<]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^;,<]*)))?/g

/** The target of the first link with this relation, as it is written, unless it says that it leads to nothing. */
export const linkTo = (relation: string, field: string | undefined): string | undefined => {
  const links: Array<{ readonly target: string; readonly params: Map<string, string> }> = []
  for (const [, target, name = "", quoted, token = ""] of (field ?? "").matchAll(PART)) {
    const params = links.at(-1)?.params
    if (target !== undefined) links.push({ target: target.trim(), params: new Map() })
    // §3.3: only the first of a repeated parameter counts.
    else if (!params?.has(name.toLowerCase())) params?.set(name.toLowerCase(), quoted?.replace(/\\(.)/g, "$1") ?? token)
  }
  // §3.2: with an anchor, a link is about some other resource.
  const matches = (params: Map<string, string>) =>
    !params.get("anchor") && params.get("rel")?.toLowerCase().split(/\s+/).includes(relation)
  const link = links.find(({ params }) => matches(params))
  // Sentry's API gives a next link after the last page too, and marks it so.
  return link?.params.get("results")?.trim().toLowerCase() === "false" ? undefined : link?.target
}
