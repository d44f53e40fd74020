/** A rate and holds that count for all processes, on Redis's clock. */
import type { Fleet, Wait } from "../cache/store.js"
import type { Layout } from "./layout.js"
import type { Link } from "./link.js"
import { script } from "./script.js"

/** `starts` lists when the latest requests were let through, newest first, in microseconds. */
const enter = script(`
local starts, hold, routeHold = KEYS[1], KEYS[2], KEYS[3]
local limit, interval, maxHold = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
for _, key in ipairs({hold, routeHold}) do
  local held = redis.call('PTTL', key)
  if held > 0 and held <= maxHold then return {0, held} end
end
if limit == 0 then return {0, 0} end
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local oldest = tonumber(redis.call('LINDEX', starts, limit - 1))
local wait = oldest and math.min(interval, interval - (now - oldest) / 1000) or 0
if wait > 0 then return {math.ceil(wait), 0} end
redis.call('LPUSH', starts, string.format('%.0f', now))
redis.call('LTRIM', starts, 0, limit - 1)
redis.call('PEXPIRE', starts, math.ceil(interval) + 1)
return {0, 0}`)

const hold = script(`
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then redis.call('SET', KEYS[1], '', 'PX', ARGV[1]) end
return 0`)

/** As an argument: Lua writes a larger number with an exponent, which Redis refuses. */
const figure = (value: number): string => String(Math.min(value, 2 ** 40))

export const makeFleet = (link: Link, layout: Layout) => ({
  enter: async (...[{ identity, origin, route }, rate, maxHoldMillis]: Parameters<Fleet["enter"]>): Promise<Wait> => {
    const keys = layout.ofOrigin(origin, identity)
    const args = [rate?.limit ?? 0, rate?.intervalMillis ?? 0, maxHoldMillis].map(figure)
    const reply = await enter(link, [keys.starts, keys.hold, layout.ofOrigin(origin, route).hold], args)
    const [rateMillis = 0, holdMillis = 0] = Array.isArray(reply) ? reply.map(Number) : []
    return { rateMillis, holdMillis }
  },
  hold: async (...[{ identity, origin }, millis]: Parameters<Fleet["hold"]>): Promise<void> => {
    await hold(link, [layout.ofOrigin(origin, identity).hold], [figure(Math.ceil(millis))])
  }
})
