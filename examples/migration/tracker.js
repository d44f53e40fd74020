// A stand-in for an issue tracker, on loopback. It has a rate limit, and would create the same thing twice if asked.
import { EventEmitter, once } from "node:events"
import { createServer } from "node:http"
import { json } from "node:stream/consumers"
import { setTimeout } from "node:timers/promises"

const QUOTA = 100
const WINDOW_MILLIS = 2000
const ANSWER_MILLIS = 150

/** Its `events` are "refused", "searched" and "created", which comes before the answer is sent. */
export const startTracker = async () => {
  const records = []
  const events = new EventEmitter()
  const quota = { used: 0, resetsAt: 0 }

  const isOverQuota = () => {
    if (Date.now() >= quota.resetsAt) Object.assign(quota, { used: 0, resetsAt: Date.now() + WINDOW_MILLIS })
    quota.used++
    return quota.used > QUOTA
  }

  const search = (path, title) => {
    const found = records.filter((record) => record.path === path && record.title === title)
    events.emit("searched", found)
    return found
  }

  const create = (path, title) => {
    const record = { number: records.length + 1, path, title }
    records.push(record)
    events.emit("created", record)
    return record
  }

  const handle = async (request, response) => {
    if (isOverQuota()) {
      events.emit("refused")
      return response.writeHead(429, { "retry-after": Math.ceil((quota.resetsAt - Date.now()) / 1000) }).end()
    }
    const { pathname, searchParams } = new URL(request.url, "http://tracker")
    const isWrite = request.method === "POST"
    const answer = isWrite ? create(pathname, (await json(request)).title) : search(pathname, searchParams.get("title"))
    await setTimeout(ANSWER_MILLIS)
    if (!server.listening) response.setHeader("connection", "close")
    response.end(JSON.stringify(answer))
  }

  // A client that is killed may leave half a request.
  const server = createServer((request, response) => handle(request, response).catch(() => response.destroy()))
  await once(server.listen(0, "127.0.0.1").unref(), "listening")
  const { port } = server.address()

  /** Answers the requests that it has, and takes no connection for this long. */
  const goDown = async (millis) => {
    server.close()
    await setTimeout(millis)
    await once(server.listen(port, "127.0.0.1").unref(), "listening")
  }

  return { url: `http://127.0.0.1:${port}`, records, events, goDown }
}
