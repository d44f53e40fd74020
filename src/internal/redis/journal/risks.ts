/** Finds the settings under which Redis can lose a journal's records. */
import type { Session } from "./session.js"

const risksIn = (info: string, replicas: number): Array<string> => {
  const valueOf = (name: string) => new RegExp(`^${name}:(\\S+)`, "m").exec(info)?.[1]
  const risks: Array<string> = []
  // The journal's keys never expire, so the "volatile" policies leave them alone.
  if (valueOf("maxmemory_policy")?.startsWith("allkeys") === true && valueOf("maxmemory") !== "0") {
    risks.push("it may evict keys (set maxmemory-policy to noeviction)")
  }
  if (valueOf("aof_enabled") === "0") risks.push("it does not keep each change on disk (set appendonly to yes)")
  if (Number(valueOf("connected_slaves")) > 0 && replicas === 0) {
    risks.push("a failover may drop the last records (give the replicas option)")
  }
  return risks
}

/** Undefined if there is nothing to warn of, or if Redis does not say, as some hosted ones do not. */
export const warningOf = async ({ keys, link, settings, stem }: Session): Promise<string | undefined> => {
  const info = await link.send(["INFO"], keys[0]).catch(() => "")
  const risks = risksIn(String(info), settings.replicas)
  if (risks.length === 0) return undefined
  return `Redis can lose records of the journal ${stem}, and their writes would be repeated: ${risks.join("; ")}`
}
