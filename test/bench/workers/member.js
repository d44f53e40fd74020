import { Cache, Client, Request } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { setTimeout } from "node:timers/promises"
import { check } from "../support/payload.js"

const { callers, redis, startAt, url, urls } = JSON.parse(process.argv[2])
const client = Client.make({ cache: Cache.layerTiered(RedisCache.layer({ url: redis, timeout: "10 seconds" })) })

await setTimeout(startAt - Date.now())
for (let index = 0; index < urls; index++) {
  const all = await Promise.all(
    Array.from({ length: callers }, () => client.execute(Request.json(`${url}?n=${index}`)))
  )
  all.forEach(check)
}
await client.close()
console.log("{}")
