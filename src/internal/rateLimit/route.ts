/** Groups URLs into routes, since many APIs limit each endpoint on its own. */

export interface Route {
  /** The path without its ids, such as `/channels/:id/messages`. */
  readonly pattern: string
  /** The path with all but a last id, such as `/channels/42/messages`. Some APIs limit each of these on its own. */
  readonly resource: string
}

/** A number, or a long word with a digit in it, such as a UUID. A short one such as `v1` is a name. */
const ID = /^(\d+(\.\w+)?|(?=.*\d).{8,})$/

const withoutId = (segment: string): string => (ID.test(segment) ? ":id" : segment)

/** Requests with different prefixes are never on the same route. */
export const routeOf = (prefix: string, path: string): Route => {
  const segments = path.split("/")
  const last = withoutId(segments.pop() ?? "")
  return {
    pattern: prefix + [...segments.map(withoutId), last].join("/"),
    resource: prefix + [...segments, last].join("/")
  }
}

const MAX_FOLDERS = 8

/**
 * The folders that a pattern lies in, outermost first: `/users/*` and `/users/ann/*` for `/users/ann/repos`.
 * A name such as `ann` cannot be told from an endpoint's, so a folder is all that such routes have in common.
 */
export const foldersOf = (pattern: string): Array<string> => {
  const folders: Array<string> = []
  // A prefix is made of whole lines, and a path has no line break.
  const pathAt = pattern.lastIndexOf("\n") + 1
  let slashAt = pattern.indexOf("/", pathAt + 1)
  while (slashAt >= 0 && folders.length < MAX_FOLDERS) {
    folders.push(`${pattern.slice(0, slashAt)}/*`)
    slashAt = pattern.indexOf("/", slashAt + 1)
  }
  return folders
}

/** All the routes that a request is on, narrowest first. */
export const routesOf = ({ pattern, resource }: Route): Array<string> => [
  resource,
  pattern,
  ...foldersOf(pattern).reverse()
]
