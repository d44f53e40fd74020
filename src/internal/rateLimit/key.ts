/**
 * The key says which requests wait together: those with the same origin, the same credentials and the same route.
 *
 * A signature or a request key looks like a credential, but is new on every request. Such values are left out, or every
 * request would have a rate limit of its own and nothing would be learned.
 */
import { credentialsOf, isCredential, mayNameCredential } from "../http/sharing.js"
import type { Hop } from "../request/hop.js"
import { type Route, routeOf } from "./route.js"

export interface Key {
  readonly origin: string
  readonly url: URL
  /** One line for each credential, in the headers or in the query. */
  readonly credentials: string
  /** Those of the lines that name somebody, and those that were left out. `identify` tells them apart. */
  identity: string
  oneOffs: string
  /** It is worked out only once something is limited. */
  route: Route | undefined
}

/** What has been seen of one header or parameter. */
interface History {
  /** Its latest values, each with whether a second request has had it. */
  readonly isRepeated: Map<string, boolean>
  newInARow: number
}

export type Histories = Map<string, History>

/** After this many new values in a row, a value is no identity until a second request has it. */
const NEW_IN_A_ROW = 8

const MAX_VALUES = 1024
const MAX_NAMES = 16

/** Parameters such as `pageToken` name a place in a list. */
const CURSOR = /page|cursor|next|continu|sync/

type Addressed = Pick<Hop, "origin" | "plan" | "target" | "url">

/** One line of `name:value` for each credential. */
const credentialsIn = ({ plan: { settings }, target, url }: Addressed): string => {
  let text = target.headers === settings.headers ? "" : credentialsOf(target.headers, settings.credentialHeaders)
  const query = url.search.slice(1)
  if (!mayNameCredential(query.toLowerCase())) return text
  for (const parameter of query.split("&")) {
    const name = parameter.split("=", 1)[0]?.toLowerCase() ?? ""
    if (isCredential(name, []) && !CURSOR.test(name)) text += `?${name}:${parameter.slice(name.length)}\n`
  }
  return text
}

export const keyOf = (hop: Addressed): Key => {
  const credentials = credentialsIn(hop)
  return { origin: hop.origin, url: hop.url, credentials, identity: credentials, oneOffs: "", route: undefined }
}

export const routeOfKey = (key: Key): Route => {
  key.route ??= routeOf(key.oneOffs, key.url.pathname)
  return key.route
}

const dropOldest = (map: Map<string, unknown>): void => {
  const [oldest = ""] = map.keys()
  map.delete(oldest)
}

const historyOf = (histories: Histories, line: string): History => {
  const name = line.slice(0, line.indexOf(":"))
  const known = histories.get(name)
  if (known !== undefined) return known
  if (histories.size >= MAX_NAMES) dropOldest(histories)
  const history = { isRepeated: new Map(), newInARow: 0 }
  histories.set(name, history)
  return history
}

const record = (history: History, line: string): void => {
  const isRepeated = history.isRepeated.has(line)
  history.newInARow = isRepeated ? 0 : history.newInARow + 1
  history.isRepeated.set(line, isRepeated)
  if (history.isRepeated.size > MAX_VALUES) dropOldest(history.isRepeated)
}

/** `isNewRequest` is false for a request that has been here before, since its values only repeat its own. */
export const identify = (histories: Histories, key: Key, isNewRequest: boolean): void => {
  if (key.credentials === "") return
  let identity = ""
  let oneOffs = ""
  for (const line of key.credentials.slice(0, -1).split("\n")) {
    const history = historyOf(histories, line)
    if (isNewRequest) record(history, line)
    if (history.newInARow > NEW_IN_A_ROW && history.isRepeated.get(line) !== true) oneOffs += `${line}\n`
    else identity += `${line}\n`
  }
  if (oneOffs !== key.oneOffs) key.route = undefined
  key.identity = identity
  key.oneOffs = oneOffs
}
