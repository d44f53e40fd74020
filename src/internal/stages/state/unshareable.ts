/** Remembers which requests get responses that nobody else can have, so that they skip the store and the flights. */
import { idOf } from "../../cache/store.js"
import { Lru } from "../../collections/lru.js"
import type { Head } from "../../http/message.js"
import { isShareable, isSingleUse } from "../../http/sharing.js"
import { isSetback } from "../../http/storing.js"
import type { Hop } from "../../request/hop.js"

const MAX_BYTES = 2 * 1024 * 1024
const OVERHEAD_BYTES = 128

/** After this many single-use responses and no other, a path's remaining queries are taken to be the same. */
const ENOUGH = 16

/** "cookie": it may be stored, but each caller needs an exchange of its own to get its cookie. */
type Kind = "single use" | "cookie"

const pathOf = ({ key: { name, partition } }: Hop): string | undefined => {
  const queryAt = name.indexOf("?")
  return queryAt < 0 ? undefined : idOf({ name: name.slice(0, queryAt), partition })
}

export const makeUnshareable = () => {
  const keys = new Lru<Kind>(MAX_BYTES)
  /** The count of single-use responses, or -Infinity once there has been another. */
  const paths = new Lru<number>(MAX_BYTES)

  /** Until then `kindOf` need not look. */
  let hasMetAny = false

  const isKnownPath = (path: string | undefined) => path !== undefined && (paths.get(path) ?? 0) >= ENOUGH

  const kindOf = (hop: Hop): Kind | undefined => {
    if (!hasMetAny) return undefined
    return isKnownPath(pathOf(hop)) ? "single use" : keys.get(idOf(hop.key))
  }

  const learn = (hop: Hop, head: Head): void => {
    if (isSetback(head)) return
    const kind = isSingleUse(head) ? "single use" : isShareable(head) ? undefined : "cookie"
    hasMetAny ||= kind !== undefined
    const id = idOf(hop.key)
    const path = pathOf(hop)
    if (kind === "single use" && isKnownPath(path)) return
    if (path !== undefined) {
      const count = paths.get(path) ?? 0
      if (count >= 0) paths.set(path, kind === "single use" ? count + 1 : -Infinity, path.length + OVERHEAD_BYTES)
    }
    if (kind === undefined) keys.delete(id)
    else keys.set(id, kind, id.length + OVERHEAD_BYTES)
  }

  /** Whether the store cannot have anything for it. A `freshness` option stores whatever the origin says. */
  const isUnstored = (hop: Hop): boolean =>
    hop.mode === "default" && hop.override === undefined && kindOf(hop) === "single use"

  return { kindOf, learn, isUnstored }
}

export type Unshareable = ReturnType<typeof makeUnshareable>
