import { randomUUID } from "node:crypto"
import type { Key } from "../cache/store.js"
import { MultiMap } from "../collections/multiMap.js"
import { clearInterval, clearTimeout, performance, setInterval, setTimeout } from "../host/realTimers.js"
import { type Keys, type Layout, releaseLease, renewLease, takeLease } from "./layout.js"
import type { Link } from "./link.js"
import { encodeMessage } from "./messages.js"

/** How long the others wait for a holder that has died. */
const LEASE_MILLIS = 1500
const RENEW_MILLIS = LEASE_MILLIS / 4

type Release = () => Promise<unknown>

/** Lets one process at a time fetch a key. */
export const makeLeases = (link: Link, layout: Layout, maxWaitMillis: number) => {
  const waiting = new MultiMap<string, () => void>()

  /**
   * Takes the lease, or waits for its holder. A lease that runs out passes to one waiter. One that is released lets all
   * of them go, without it: either the entry is there, or the answer cannot be shared and they would only queue up.
   */
  const take = async (key: Key, signal: AbortSignal): Promise<Release | undefined> => {
    const keys = layout.of(key)
    const token = randomUUID()
    const giveUpAt = performance.now() + maxWaitMillis
    let over = false
    let wake = () => {}
    const stop = () => {
      over = true
      wake()
    }
    // Before the first try, since the release may be heard ahead of that try's reply.
    waiting.add(keys.lease, stop)
    signal.addEventListener("abort", stop)
    try {
      while (!over && performance.now() < giveUpAt) {
        const heldForMillis = Number(await takeLease(link, keys, token, String(LEASE_MILLIS), key.name))
        if (heldForMillis === 0) return hold(keys, token, signal)
        if (over) break
        await new Promise<void>((resume) => {
          const timer = setTimeout(resume, Math.min(heldForMillis, giveUpAt - performance.now()))
          wake = () => {
            clearTimeout(timer)
            resume()
          }
        })
      }
      return undefined
    } finally {
      waiting.delete(keys.lease, stop)
    }
  }

  /** Undefined wakes every waiter. */
  const onReleased = (lease: string | undefined): void => {
    for (const stop of lease === undefined ? waiting.values() : waiting.get(lease)) stop()
  }

  const hold = (keys: Keys, token: string, signal: AbortSignal): Release => {
    // A holder that hangs must not make every newcomer wait in vain.
    const renewUntil = performance.now() + maxWaitMillis
    const renewal = setInterval(() => {
      if (performance.now() > renewUntil) clearInterval(renewal)
      else renewLease(link, keys, token, String(LEASE_MILLIS)).catch(() => clearInterval(renewal))
    }, RENEW_MILLIS).unref()
    const release = () => {
      clearInterval(renewal)
      return releaseLease(link, keys, token, layout.channel, encodeMessage({ released: keys.lease }))
    }
    // The caller left while the lease was being taken.
    if (signal.aborted) release().catch(() => {})
    return release
  }

  return { take, onReleased }
}

export type Leases = ReturnType<typeof makeLeases>
