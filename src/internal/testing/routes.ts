import type * as Effect from "effect/Effect"
import type { Outgoing } from "../stack/exchange.js"
import type { Reply, Sent } from "./reply.js"

/** A reply, or a function of the request that gives one. */
export type Responder = Reply | ((request: Sent) => Reply | Effect.Effect<Reply>)

/** By route: a responder for every request, or a list whose members each answer once, in order. */
export type Script = Readonly<Record<string, Responder | ReadonlyArray<Responder>>>

const matches = (route: string, { method, url }: Outgoing): boolean => {
  const [, wanted = method, pattern = ""] = /^(?:(\S+) +)?(.*)$/s.exec(route) ?? []
  const actual = (pattern.startsWith("/") ? "" : url.origin) + url.pathname + (pattern.includes("?") ? url.search : "")
  if (wanted !== method) return false
  return pattern.endsWith("*") ? actual.startsWith(pattern.slice(0, -1)) : [pattern, `${pattern}/`].includes(actual)
}

const isList = (value: Script[string]): value is ReadonlyArray<Responder> => Array.isArray(value)

/** Plays a script: gives who answers each request, or why nobody does. */
export const makeRoutes = (script: Script) => {
  const plays = new Map<string, number>()
  return (request: Outgoing): Responder | string => {
    const [route, answers] = Object.entries(script).find(([it]) => matches(it, request)) ?? []
    if (route === undefined || answers === undefined) {
      return `no reply is scripted for it; the routes are ${JSON.stringify(Object.keys(script))}`
    }
    if (!isList(answers)) return answers
    const played = plays.get(route) ?? 0
    plays.set(route, played + 1)
    return answers[played] ?? `no reply is scripted for it; the ${answers.length} of "${route}" are used up`
  }
}
