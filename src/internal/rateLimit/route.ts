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
