import { Client } from "effect-volley"
import { once } from "node:events"
import { createServer } from "node:http"
import { text } from "node:stream/consumers"

for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name]

/** An origin on loopback and a client, for the length of a test. The handler gets each hit with its body read. */
export const setUp = async (t, handler, options = {}) => {
  const hits = []
  const server = createServer(async (request, response) => {
    const { headers, method, url } = request
    hits.push({ method, url, headers, body: await text(request).catch(() => "") })
    const json = (value, fields = {}, status = 200) =>
      response.writeHead(status, { "content-type": "application/json", ...fields }).end(JSON.stringify(value))
    handler(hits.at(-1), json, response)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  const client = Client.make({ cache: "memory", ...options })
  t.after(() => client.close().then(() => server.close().closeAllConnections()))
  return { url: `http://127.0.0.1:${server.address().port}`, hits, client, fetch: client.fetch }
}

export const fresh = { "cache-control": "max-age=60" }
