/** Version 1 of the keys in Redis, and the scripts that keep them consistent. docs/storage-formats.md describes it. */
import { hash } from "node:crypto"
import type { Key } from "../cache/store.js"
import type { Link } from "./link.js"
import { script } from "./script.js"

export const makeLayout = (prefix: string) => {
  const channel = `${prefix}:v1:changes`
  /** Matches the record of every name under this prefix, and under no other. */
  const recordPattern = `${prefix.replace(/[\\*?[\]]/g, "\\$&")}:v1:{*}:name`

  /** A digest, since a URL may hold a secret, and in braces, so that Redis Cluster keeps a name's keys together. */
  const stemOf = (name: string) => `${prefix}:v1:{${hash("sha256", name).slice(0, 32)}}`

  const of = ({ name, partition }: Key) => {
    const stem = stemOf(name)
    return {
      record: `${stem}:name`,
      partitions: `${stem}:partitions`,
      entry: `${stem}:entry:${partition}`,
      lease: `${stem}:lease:${partition}`
    }
  }

  const ofOrigin = (origin: string, identity: string) => {
    const stem = stemOf(origin)
    return { starts: `${stem}:starts`, hold: `${stem}:hold:${identity}` }
  }

  return { channel, recordPattern, of, ofOrigin }
}

export type Layout = ReturnType<typeof makeLayout>

export type Keys = ReturnType<Layout["of"]>

// An entry counts only while its name's record and list exist. Redis may evict those first, and an entry that an
// invalidation cannot find must not be served.
const PRELUDE = `
local record, partitions, entry, lease = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local function listed(partition)
  return redis.call('EXISTS', record) == 1 and redis.call('ZSCORE', partitions, partition)
end
local function keep(key, millis)
  if redis.call('PTTL', key) < tonumber(millis) then redis.call('PEXPIRE', key, millis) end
end
local function register(name, millis)
  if redis.call('HSETNX', record, 'name', name) == 1 then redis.call('UNLINK', partitions) end
  keep(record, millis)
end
`

const entryScript = (body: string) => {
  const run = script(PRELUDE + body)
  return (link: Link, keys: Keys, ...args: Array<string | Buffer>): Promise<unknown> =>
    run(link, [keys.record, keys.partitions, keys.entry, keys.lease], args)
}

/** How long a name's record outlives the start of a fetch, so that it can refuse that fetch's late write. */
const FENCE_MILLIS = 10 * 60 * 1000

export const readEntry = entryScript(`
return listed(ARGV[1]) and redis.call('HGET', entry, 'data') or 0`)

/** Gives 0 for a write that comes after a newer entry or an invalidation. */
export const writeEntry = entryScript(`
local partition, name, asOf, millis, data, channel, message = unpack(ARGV)
local newest = listed(partition) and redis.call('HGET', entry, 'asOf')
if tonumber(asOf) < math.max(tonumber(newest) or 0, tonumber(redis.call('HGET', record, 'removedAt')) or 0) then
  return 0
end
register(name, millis)
redis.call('HSET', entry, 'asOf', asOf, 'data', data)
redis.call('PEXPIRE', entry, millis)
local now = redis.call('TIME')[1]
redis.call('ZREMRANGEBYSCORE', partitions, '-inf', now - 1)
redis.call('ZADD', partitions, now + math.ceil(millis / 1000) + 1, partition)
keep(partitions, millis)
redis.call('PUBLISH', channel, message)
return 1`)

export const removeEntry = entryScript(`
redis.call('UNLINK', entry)
return redis.call('ZREM', partitions, ARGV[1])`)

/** Takes some partitions off a name's list, and gives them. The record stays while somebody is fetching. */
export const unlist = entryScript(`
local now, count = unpack(ARGV)
local taken = redis.call('ZRANGE', partitions, 0, count - 1)
redis.call('ZREMRANGEBYRANK', partitions, 0, count - 1)
if redis.call('EXISTS', partitions) == 0 and (tonumber(redis.call('HGET', record, 'leases')) or 0) <= 0 then
  redis.call('UNLINK', record)
elseif redis.call('EXISTS', record) == 1 then
  redis.call('HSET', record, 'removedAt', now)
end
return taken`)

/** Gives 0 if the lease is now the caller's, or else how long the holder's has left. */
export const takeLease = entryScript(`
local token, millis, name = unpack(ARGV)
if not redis.call('SET', lease, token, 'NX', 'PX', millis) then return math.max(1, redis.call('PTTL', lease)) end
register(name, ${FENCE_MILLIS})
redis.call('HINCRBY', record, 'leases', 1)
return 0`)

export const renewLease = entryScript(`
return redis.call('GET', lease) == ARGV[1] and redis.call('PEXPIRE', lease, ARGV[2]) or 0`)

export const releaseLease = entryScript(`
local token, channel, message = unpack(ARGV)
if redis.call('EXISTS', record) == 1 and redis.call('HINCRBY', record, 'leases', -1) <= 0
  and redis.call('EXISTS', partitions) == 0 then
  redis.call('UNLINK', record)
end
if redis.call('GET', lease) ~= token then return 0 end
redis.call('UNLINK', lease)
return redis.call('PUBLISH', channel, message)`)
