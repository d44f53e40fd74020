/** Queues a batch all at once, and counts what is lost. */
const { client, count, rate, url } = JSON.parse(process.argv[2])

const byUndici = async (dispatcher) => {
  const { request } = await import("undici")
  return async (url) => {
    const { body, statusCode } = await request(url, { dispatcher })
    return (await body.text(), statusCode === 200 || Promise.reject(statusCode))
  }
}

const limitedTo = async (options, get) => {
  const queue = new (await import("p-queue")).default(options)
  return (url) => queue.add(() => get(url))
}

// The peers are held to 32 at once, as effect-volley holds itself.
const clients = {
  "effect-volley": async () => {
    const { Client, Request } = await import("effect-volley")
    const made = Client.make({ cache: "memory" })
    return (url) => made.execute(Request.text(url))
  },
  got: async () => limitedTo({ concurrency: 32 }, (await import("got")).default),
  "undici retry": async () => {
    const { Agent, interceptors } = await import("undici")
    return limitedTo({ concurrency: 32 }, await byUndici(new Agent().compose(interceptors.retry())))
  },
  "p-queue, told the rate": async () =>
    limitedTo({ concurrency: 32, interval: 100, intervalCap: rate / 10 }, await byUndici())
}

const get = await clients[client]()
const startedAt = performance.now()
const endings = await Promise.allSettled(Array.from({ length: count }, (_, index) => get(`${url}?n=${index}`)))
const lost = endings.filter(({ status }) => status === "rejected").length
process.stdout.write(JSON.stringify({ lost, millis: performance.now() - startedAt }), () => process.exit())
