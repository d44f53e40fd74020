// A BullMQ worker that can be given a job twice, and still sends each write once. bullmq.js starts three of these.
import { Worker } from "bullmq"
import { Client, Request } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import * as RedisJournal from "effect-volley/RedisJournal"
import { createClient } from "redis"

const [url, baseUrl] = process.argv.slice(2)
process.on("disconnect", () => process.exit())

const connect = () => createClient({ url }).on("error", console.error).connect()

const client = Client.make({
  baseUrl,
  proxy: false,
  cache: RedisCache.layer({ url, timeout: "5 seconds" }),
  perOrigin: { rate: 50, shared: true }
})

// Every job is a run of its own, so they share one connection. The waits here are short only to keep the example short.
const journal = RedisJournal.make({ client: await connect(), name: "customers", lease: "2 seconds" })
const workerOptions = { connection: await connect(), concurrency: 2, lockDuration: 2000, stalledInterval: 500 }

const create = (path, name) =>
  client.execute(Request.json(path, { method: "POST", json: { name, worker: process.pid } }))
const find = (path, name) => client.execute(Request.json(path, { urlParams: { name }, cache: "no-store" }))

const importCustomer = async ({ name }, { step }) => {
  const findOrCreate = (stepName, path, title) =>
    step(stepName, () => create(path, title), { reconcile: () => find(path, title) })

  const customer = await findOrCreate("customer", "/customers", name)
  await findOrCreate("invoice", `/customers/${customer.id}/invoices`, `the invoice of ${name}`)
}

const runJob = (job) =>
  client.forEach([job.data], importCustomer, {
    key: (customer) => customer.id,
    journal,
    // This fails the job, so that BullMQ's own retries apply.
    onError: (error) => Promise.reject(error)
  })

new Worker("customers", runJob, workerOptions).on("error", console.error)
