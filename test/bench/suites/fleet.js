import { startRedis } from "../support/redis.js"
import { judge, runWorker } from "../support/system.js"

const URLS = 200

export const fleet = async ({ origin }) => {
  const { client, url: redis } = await startRedis()

  console.log(`Processes of 50 callers that all ask for the same ${URLS} cold URLs; figures for each URL`)
  for (const size of [1, 2, 4, 8]) {
    await Promise.all([client.flushAll(), client.configResetStat()])
    const before = await origin.count()
    const input = { redis, url: `${origin.url}/fresh`, urls: URLS, callers: 50, startAt: Date.now() + 1500 * size }
    await Promise.all(Array.from({ length: size }, () => runWorker("member", input)))
    const stats = await client.info("all")
    const each = (name) => Number(new RegExp(`${name}(\\d+)`).exec(stats)[1]) / URLS
    const kib = (each("total_net_input_bytes:") + each("total_net_output_bytes:")) / 1024
    const micros = each("cmdstat_evalsha:calls=\\d+,usec=")
    console.log(
      `  ${size}: ${each("cmdstat_evalsha:calls=").toFixed(1)} commands, ${micros.toFixed(0)} µs in Redis, ${kib.toFixed(1)} KiB`
    )
    judge("hits at the origin", ((await origin.count()).hits - before.hits) / URLS, { atMost: 1 })
  }
  client.destroy()
}
