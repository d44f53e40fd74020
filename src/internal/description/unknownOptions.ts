/**
 * Option names that nothing reads. They are noted where the options are given, which is mostly outside any fiber, and
 * logged by the next queue that runs. They are no error, since a released program may pass them.
 */
import { closestMatch } from "leven"

const MAX_NOTED = 100

/** What other clients call some of our options. */
const ELSEWHERE: Readonly<Record<string, string>> = {
  prefixUrl: "baseUrl",
  cookieJar: "cookies",
  searchParams: "urlParams",
  params: "urlParams",
  query: "urlParams",
  data: "body",
  timeout: "retry",
  retries: "retry",
  hooks: "intercept"
}

const noted = new Set<string>()

/** Gives what checks an `O`. Its names are a record's keys, so that the compiler finds one that is missing. */
export const knownNames = <O>(what: string, names: Readonly<Record<keyof O, 1>>) => {
  const known = new Set(Object.keys(names))
  const hints = Object.entries(ELSEWHERE).filter(([theirs, ours]) => known.has(ours) && !known.has(theirs))
  const meanings = new Map([...[...known].map((name) => [name, name] as const), ...hints])
  const nearest = (name: string) => {
    const match = closestMatch(name, [...meanings.keys()]) ?? ""
    return meanings.get(match) === "retry" && match !== "retry" ? "retry, a RetryPolicy" : meanings.get(match)
  }
  return {
    note: (options: unknown): void => {
      if (typeof options !== "object" || options === null) return
      for (const name of Object.keys(options)) {
        if (known.has(name) || Reflect.get(options, name) === undefined || noted.size >= MAX_NOTED) continue
        noted.add(`"${name.slice(0, 80)}" is not an option of ${what}; the nearest is ${nearest(name.slice(0, 80))}`)
      }
    },
    names,
    /** Those of a wider set of options that are an `O`'s. */
    pick: (options: O): O => Object.fromEntries([...known].map((name) => [name, options[name as keyof O]])) as O
  }
}

const none: ReadonlyArray<string> = []

export const takeUnknownOptions = (): ReadonlyArray<string> => {
  if (noted.size === 0) return none
  const messages = [...noted]
  noted.clear()
  return messages
}
