/** Referrer Policy §8.3: the Referer that a request to `to` carries, if any. */
export const refererOf = (from: URL, to: URL, policy: string): string | undefined => {
  const whole = from.origin + from.pathname + from.search
  const origin = `${from.origin}/`
  const isSame = from.origin === to.origin
  const isLocal = /^(localhost|.*\.localhost|127(\.\d+){3}|\[::1\])$/.test(to.hostname)
  const isDowngrade = from.protocol === "https:" && to.protocol === "http:" && !isLocal
  switch (policy) {
    case "no-referrer":
      return undefined
    case "unsafe-url":
      return whole
    case "origin":
      return origin
    case "same-origin":
      return isSame ? whole : undefined
    case "origin-when-cross-origin":
      return isSame ? whole : origin
    case "no-referrer-when-downgrade":
      return isDowngrade ? undefined : whole
    case "strict-origin":
      return isDowngrade ? undefined : origin
    default:
      return isSame ? whole : isDowngrade ? undefined : origin
  }
}
