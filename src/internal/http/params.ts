type Pair = readonly [name: string, value: string]

const entriesOf = (value: object): Array<unknown> =>
  Symbol.iterator in value ? [...(value as Iterable<unknown>)] : Object.entries(value)

const isPlain = (value: object): boolean => [null, Object.prototype].includes(Object.getPrototypeOf(value) as object)

const textOf = (value: unknown): string | undefined => {
  if (value instanceof Date) return value.toJSON() ?? undefined
  if (value instanceof URL) return value.href
  // A lone surrogate has no UTF-8.
  if (typeof value === "string") return /\p{Surrogate}/u.test(value) ? undefined : value
  return typeof value === "number" || typeof value === "bigint" || typeof value === "boolean"
    ? String(value)
    : undefined
}

const MAX_DEPTH = 32

/** Parameters as pairs of text, or the name of the first whose value has no such form. docs/requests.md has the rules. */
export const flattenParams = (
  input: unknown,
  reveal: (value: unknown, name: string) => unknown
): Array<Pair> | { readonly refused: string } => {
  if (typeof input === "string") return flattenParams(new URLSearchParams(input), reveal)
  const pairs: Array<Pair> = []
  let refused: string | undefined
  const addAll = (outer: string | undefined, record: object, depth: number) => {
    for (const entry of entriesOf(record)) {
      if (!Array.isArray(entry)) refused ??= outer ?? ""
      else add(outer === undefined ? String(entry[0]) : `${outer}[${String(entry[0])}]`, entry[1], depth + 1)
    }
  }
  const add = (name: string, given: unknown, depth: number, inList = false) => {
    const value = reveal(given, name)
    if (value === undefined || value === null || refused !== undefined) return
    const text = textOf(value)
    if (text !== undefined) pairs.push([name, text])
    else if (typeof value !== "object" || inList || depth > MAX_DEPTH) refused = name
    else if (Array.isArray(value) || value instanceof Set) for (const it of value) add(name, it, depth, true)
    else if (isPlain(value) || Symbol.iterator in value || entriesOf(value).length > 0) addAll(name, value, depth)
    else refused = name
  }
  if (typeof input === "object" && input !== null) addAll(undefined, input, 0)
  else refused = ""
  return refused === undefined ? pairs : { refused }
}
