/** Format 1 of a journal's keys in Redis, and the scripts that change them. docs/storage-formats.md describes it. */
import type { Doubt, ItemId, Past, SharedClaim, StepId } from "../../journal/journal.js"
import { script } from "../script.js"

export const FORMAT = "1"

/** The name is in braces, so that Redis Cluster keeps the keys together. */
export const stemOf = (prefix: string, name: string): string => `${prefix}:journal:{${name}}`

/** The version is in `meta` and not in the keys, since a release that did not find a journal would repeat its writes. */
export const keysOf = (stem: string): ReadonlyArray<string> =>
  ["meta", "runs", "owners", "steps", "done"].map((part) => `${stem}:${part}`)

const textOf = (latin1: string): string => Buffer.from(latin1, "latin1").toString("base64url")

export const itemField = ({ digest, occurrence }: ItemId): string =>
  occurrence === 0 ? textOf(digest) : `${textOf(digest)}.${occurrence}`

export const stepField: (step: StepId) => string = textOf

/** One thing for `apply` to do. "claim" has its items with spaces between them, and the most to claim as its value. */
export interface Operation {
  readonly kind: "claim" | "record" | "finish" | "release" | "fail" | "renew" | "close"
  readonly item?: string
  readonly step?: string
  readonly value?: string
}

export const argumentsOf = ({ item = "", kind, step = "", value = "" }: Operation) => [kind, item, step, value]

/** A step's value in `steps`. The JSON of its result follows an R. */
export const STATES = { "in doubt": "S", "carried out": "C", none: "N", finished: "R" } as const

const stateOf = (value: string): Doubt | { readonly json: string } => {
  if (value.startsWith(STATES.finished)) return { json: value.slice(1) }
  return value === STATES["carried out"] ? "carried out" : "in doubt"
}

export const listOf = (reply: unknown): Array<unknown> => (Array.isArray(reply) ? reply : [])

const pastOf = (steps: ReadonlyArray<unknown>): Past =>
  new Map(
    steps.map((pair) => {
      const [step, value] = listOf(pair)
      return [Buffer.from(String(step), "base64url").toString("latin1"), stateOf(String(value))]
    })
  )

/** Reads what "claim" gives for one item. */
export const claimOf = (reply: unknown): SharedClaim => {
  if (Array.isArray(reply)) return pastOf(reply)
  const word = String(reply)
  return word === "done" || word === "failed" ? word : "taken"
}

/** A live run that Redis itself has kept from renewing its lease does so within this time of its return. */
const MAX_RESPITE_MILLIS = 3000

const PRELUDE = `
local meta, runs, owners, steps, done = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function isLive(entry)
  return entry and tonumber(string.match(entry, '^%d+')) > now
end`

/**
 * Gives the journal's format and scheme. If they are the run's own, it enters the run, and gives its number and
 * how many items are done.
 */
export const open = script(`${PRELUDE}
local run, format, scheme = ARGV[1], ARGV[2], ARGV[3]
local recorded = redis.call('HGET', meta, 'format')
local isUnused = recorded == format and redis.call('EXISTS', runs, steps, done) == 0
if not recorded or isUnused then redis.call('HSET', meta, 'format', format, 'scheme', scheme) end
local found = {redis.call('HGET', meta, 'format'), redis.call('HGET', meta, 'scheme')}
if found[1] ~= format or found[2] ~= scheme then return found end
redis.call('HSETNX', runs, run, '0 0')
return {format, scheme, redis.call('HINCRBY', meta, 'runs', 1), redis.call('SCARD', done)}`)

/**
 * Carries out a run's operations in their order, and gives a reply for each. For one on an item, 0 says that the item is
 * not the run's.
 *
 * Calls are numbered. The latest may be repeated, and an earlier one that arrives late does nothing. If Redis has not
 * seen the call numbered `needed`, it has lost records, and the whole reply is 0.
 */
export const apply = script(`${PRELUDE}
local run, runNumber, leaseMillis = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local call, needed = tonumber(ARGV[4]), tonumber(ARGV[5])
local expiry, lastCall = string.match(redis.call('HGET', runs, run) or '', '^(%d+) (%d+)')
expiry = tonumber(expiry)
if not lastCall or tonumber(lastCall) < needed then return 0 end
if tonumber(lastCall) > call then return redis.error_reply('ERR a later call has overtaken this one') end

local function saveRun()
  redis.call('HSET', runs, run, string.format('%.0f %.0f', expiry, call))
end

local function renew()
  if expiry == now + leaseMillis then return end
  expiry = now + leaseMillis
  saveRun()
end

local function stepsOf(item)
  return string.gmatch(redis.call('HGET', steps, item) or '', '%S+')
end

local function pastOf(item)
  local past = {}
  for step in stepsOf(item) do
    local value = redis.call('HGET', steps, item .. ':' .. step)
    if value ~= 'N' then past[#past + 1] = {step, value} end
  end
  return past
end

-- A lease may have run out only because Redis was away, so the first run to notice gives it a short respite.
local function holdsLease(owner)
  local entry = redis.call('HGET', runs, owner)
  if not entry then return false end
  if isLive(entry) then return true end
  if string.find(entry, 'late') then return false end
  local respite = math.min(leaseMillis / 5, ${MAX_RESPITE_MILLIS})
  redis.call('HSET', runs, owner, string.format('%.0f %s late', now + respite, string.match(entry, ' (%d+)')))
  return true
end

local liveRuns = {}

local function claimOne(item, owner)
  if owner and owner ~= run then
    local failedAmong = string.match(owner, '^failed (%d+)$')
    if failedAmong and runNumber <= tonumber(failedAmong) then return 'failed' end
    liveRuns[owner] = liveRuns[owner] or holdsLease(owner)
    if liveRuns[owner] then return 'taken' end
  end
  renew()
  redis.call('HSET', owners, item, run)
  return pastOf(item)
end

-- Every run asks about every item, so it looks them all up at once.
local function claim(list, most)
  local items, claims = {}, {}
  for item in string.gmatch(list, '%S+') do items[#items + 1] = item end
  local areDone = redis.call('SMISMEMBER', done, unpack(items))
  local theirOwners = redis.call('HMGET', owners, unpack(items))
  for at, item in ipairs(items) do
    claims[at] = areDone[at] == 1 and 'done' or claimOne(item, theirOwners[at])
    if type(claims[at]) == 'table' then most = most - 1 end
    if most <= 0 then break end
  end
  return claims
end

local onItem = {}

function onItem.record(item, step, value)
  local field = item .. ':' .. step
  local before = redis.call('HGET', steps, field)
  if before and (string.sub(before, 1, 1) == 'R' or (before == 'C' and value == 'S')) then return end
  redis.call('HSET', steps, field, value)
  if not before then redis.call('HSET', steps, item, (redis.call('HGET', steps, item) or '') .. step .. ' ') end
end

function onItem.finish(item)
  redis.call('SADD', done, item)
  for step in stepsOf(item) do redis.call('HDEL', steps, item .. ':' .. step) end
  redis.call('HDEL', steps, item)
  redis.call('HDEL', owners, item)
end

function onItem.release(item)
  redis.call('HDEL', owners, item)
end

function onItem.fail(item)
  redis.call('HSET', owners, item, 'failed ' .. redis.call('HGET', meta, 'runs'))
end

local function carryOut(kind, item, step, value)
  if kind == 'claim' then return claim(item, tonumber(value)) end
  if kind == 'close' then return redis.call('HDEL', runs, run) end
  if kind == 'renew' then
    renew()
    return 1
  end
  if redis.call('HGET', owners, item) == run then
    renew()
    onItem[kind](item, step, value)
    return 1
  end
  -- What a run has brought about stays true when it has lost the item, and keeps others from repeating it.
  local isFact = kind == 'finish' or value == 'C'
  if isFact and redis.call('SMISMEMBER', done, item)[1] == 0 then onItem[kind](item, step, value) end
  return 0
end

-- A full Redis refuses a script only at a first write that adds something, and a run must be able to leave one.
local lastKind = ARGV[#ARGV - 3]
if lastKind == 'close' then redis.call('HDEL', runs, run) else saveRun() end
local replies = {}
for at = 6, #ARGV, 4 do replies[#replies + 1] = carryOut(ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]) end
return replies`)

/** Gives 0, and removes nothing, while some run has a lease. */
export const remove = script(`${PRELUDE}
for _, entry in ipairs(redis.call('HVALS', runs)) do
  if isLive(entry) then return 0 end
end
redis.call('UNLINK', meta, runs, owners, steps, done)
return 1`)
