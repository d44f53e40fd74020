/** NO_PROXY has no standard. This reads the forms that curl, Go, Python and Windows accept. */
import { BlockList, isIP } from "node:net"
import { domainToASCII } from "node:url"
import { addressOf, portOf } from "./url.js"

type Matches = (host: string) => boolean

const familyOf = (address: string) => (isIP(address) === 6 ? "ipv6" : "ipv4")

/** One address, "10.0.0.0/8" or "10.0.0.1-10.0.0.9". */
const addresses = (pattern: string): Matches | undefined => {
  const [, first = "", sign, rest = ""] = /^([^/-]+)(?:([/-])(.+))?$/.exec(pattern) ?? []
  if (isIP(first) === 0) return undefined
  const list = new BlockList()
  try {
    if (sign === "/") list.addSubnet(first, Number(rest), familyOf(first))
    else list.addRange(first, rest || first, familyOf(first))
  } catch {
    return undefined
  }
  return (host) => isIP(host) !== 0 && list.check(host, familyOf(host))
}

const names = (pattern: string): Matches => {
  if (pattern === "*") return () => true
  if (pattern === "<local>") return (host) => !/[.:]/.test(host)
  if (/^(\d+\.)+\*/.test(pattern)) return (host) => isIP(host) === 4 && host.startsWith(pattern.replace(/\*.*/, ""))
  const domain = domainToASCII(pattern.replace(/^\*?\.?|\.$/g, ""))
  return (host) => domain !== "" && (host === domain || host.endsWith(`.${domain}`))
}

const ruleOf = (entry: string) => {
  const bare = entry.replace(/^\w+:\/\/|\/$/g, "")
  // A port follows brackets, or the only colon.
  const [, host = bare, port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(bare) ?? []
  const pattern = host.replace(/[[\]]/g, "")
  return { matches: addresses(pattern) ?? names(pattern), port }
}

/** Whether a URL is one that the list says to reach directly. Names are never resolved. */
export const parseNoProxy = (list: string): ((url: URL) => boolean) => {
  const rules = (list.toLowerCase().match(/[^\s,;"']+/g) ?? []).map(ruleOf)
  return (url) => {
    const host = addressOf(url).replace(/\.$/, "")
    return rules.some(({ matches, port }) => (port === undefined || Number(port) === portOf(url)) && matches(host))
  }
}
