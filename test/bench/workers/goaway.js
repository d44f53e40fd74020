/** Queues GETs and POSTs in turn, with no retries, and checks each echo. */
import { HttpBody } from "@effect/platform"
import { Client, Request, RetryPolicy } from "effect-volley"

const { count, url } = JSON.parse(process.argv[2])
const client = Client.make({ cache: "none", retry: RetryPolicy.make({ timeout: "30 seconds", maxRetries: 0 }) })

const isRight = async (n) => {
  const [method, body] = n % 2 === 0 ? ["GET", ""] : ["POST", `body ${n}`]
  const echo = await client.execute(Request.text(`${url}/${n}`, { method, ...(body && { body: HttpBody.text(body) }) }))
  return echo === `${method} /${n} ${body}`.repeat(20)
}

const endings = await Promise.allSettled(Array.from({ length: count }, (_, n) => isRight(n)))
await client.close()
const lost = endings.filter(({ status }) => status === "rejected").length
console.log(JSON.stringify({ lost, wrong: endings.filter(({ value }) => value === false).length }))
