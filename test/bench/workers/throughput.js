import { clients } from "../support/clients.js"

const { cache, client, count, directory, distinct, headers, url, warmUp } = JSON.parse(process.argv[2])
const run = await clients[client]({
  cache: cache === "memory" && client === "effect-volley" ? cache : { directory, ...cache },
  headers
})
const urls = (from, length) => Array.from({ length }, (_, index) => `${url}?n=${(from + index) % distinct}`)

await run(urls(0, Math.min(warmUp, distinct)))
await run(urls(distinct, Math.max(0, warmUp - distinct)))
const measured = urls(warmUp, count)
const startedAt = performance.now()
await run(measured)
process.stdout.write(JSON.stringify({ perSecond: (1000 * count) / (performance.now() - startedAt) }), () =>
  process.exit()
)
