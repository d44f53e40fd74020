import { text } from "node:stream/consumers"
import { listen, startRotating } from "../support/origin.js"
import { judge, runWorker } from "../support/system.js"

const COUNT = 20_000
const REQUESTS_EACH = 37

export const goaway = async () => {
  const seen = new Set()
  let repeated = 0
  const echo = await listen(async (request, response) => {
    if (seen.has(request.url)) repeated++
    seen.add(request.url)
    response.end(`${request.method} ${request.url} ${await text(request)}`.repeat(20))
  })
  const url = await startRotating(echo, REQUESTS_EACH)
  const { lost, wrong } = await runWorker("goaway", { count: COUNT, url })
  console.log(`${COUNT} GETs and POSTs over HTTP/2, where nginx ends a connection after ${REQUESTS_EACH}`)
  for (const [name, count] of Object.entries({ lost, wrong, repeated })) judge(name, count, { atMost: 0 })
}
