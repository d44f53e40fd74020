/** Remembers where names have lately redirected to. Most redirects are not stored, but invalidation must follow them. */
import { Lru } from "../../collections/lru.js"

const MAX_BYTES = 2 * 1024 * 1024
const OVERHEAD_BYTES = 128
const MAX_TARGETS = 8

export const makeRecentRedirects = () => {
  const redirects = new Lru<{ readonly from: string; readonly to: ReadonlyArray<string> }>(MAX_BYTES)

  const targetsOf = (name: string): ReadonlyArray<string> => redirects.get(name)?.to ?? []

  const note = (from: string, target: string): void => {
    const known = targetsOf(from)
    if (known.includes(target)) return
    const to = [target, ...known].slice(0, MAX_TARGETS)
    redirects.set(from, { from, to }, from.length + to.join().length + OVERHEAD_BYTES)
  }

  /** A name, and all those that it is known to lead to. */
  const chainFrom = (name: string): Array<string> => {
    const names = new Set([name])
    for (const from of names) {
      for (const to of targetsOf(from)) names.add(to)
    }
    return [...names]
  }

  /** The names outside a prefix that names under it lead to. */
  const leavingPrefix = (prefix: string): Array<string> =>
    redirects
      .values()
      .filter(({ from }) => from.startsWith(prefix))
      .flatMap(({ to }) => to.filter((name) => !name.startsWith(prefix)))

  return { note, targetsOf, chainFrom, leavingPrefix }
}
