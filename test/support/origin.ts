import { Effect } from "effect"
import { once } from "node:events"
import { createServer } from "node:http"
import { buffer } from "node:stream/consumers"

/** Listens on a free loopback port for the length of the test. */
export const listen = (server) =>
  Effect.suspend(() => {
    const sockets = new Set()
    server.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))))
    return Effect.acquireRelease(
      Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening")),
      () =>
        Effect.sync(() => {
          server.close()
          for (const socket of sockets) socket.destroy()
        })
    ).pipe(Effect.map(() => ({ port: server.address().port, sockets })))
  })

/** A real origin. The handler gets each hit, with its body already read, and Node's response. */
export const serve = (handler, create = createServer, base = "http://127.0.0.1") =>
  Effect.gen(function* () {
    const hits = []
    const server = create(async (request, response) => {
      const { headers, httpVersion, method, socket, url } = request
      const closed = new Promise((resolve) => response.once("close", resolve))
      const body = await buffer(request).catch(() => undefined)
      if (body === undefined) return
      const hit = {
        method,
        path: url,
        headers,
        body,
        httpVersion,
        socket,
        port: socket.remotePort,
        closed,
        number: hits.length + 1
      }
      hits.push(hit)
      server.emit("hit")
      handler(hit, response)
    })
    const { port, sockets } = yield* listen(server)
    const awaitHits = (count) =>
      Effect.promise(async () => {
        while (hits.length < count) await once(server, "hit")
      })
    const awaitClosed = (index) => Effect.promise(() => hits[index].closed)
    return { url: `${base}:${port}`, port, sockets, hits, awaitHits, awaitClosed }
  })

/** A port that was free a moment ago. */
export const freePort = Effect.scoped(
  Effect.map(
    Effect.suspend(() => listen(createServer())),
    ({ port }) => port
  )
)

/** Writes for as long as the client reads. */
export const pour = (response, chunk = Buffer.alloc(16 * 1024, "x")) => {
  const write = () => {
    while (!response.destroyed && response.write(chunk));
  }
  response.on("drain", write)
  write()
}
