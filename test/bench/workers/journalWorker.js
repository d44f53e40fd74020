/** One worker of a job on a Redis journal, with two writing steps for each item. */
import { Client, Request } from "effect-volley"
import * as RedisJournal from "effect-volley/RedisJournal"

const { concurrency, count, redis, url } = JSON.parse(process.argv[2])

const client = Client.make({ baseUrl: url, cache: "none" })
const journal = RedisJournal.make({ url: redis, name: "bench" })
const post = (path) => client.execute(Request.json(path, { method: "POST" }))

const twoSteps = async (id, { step }) => {
  await step("issue", () => post(`/issues/${id}`))
  await step("comment", () => post(`/comments/${id}`))
}

const warmUp = RedisJournal.make({ url: redis, name: `warm-up ${process.pid}` })
await client.forEach(Array(1000).keys(), (_, { step }) => step("a", () => post("/warm-up")), { journal: warmUp })
await client.fetch(`${url}/ready`)
const summary = await client.forEach(Array(count).keys(), twoSteps, { journal, concurrency })
console.log(JSON.stringify({ ...summary, endedAt: Date.now() }))
await client.close()
