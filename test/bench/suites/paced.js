import express from "express"
import { rateLimit } from "express-rate-limit"
import { BURST, listen, startLimited } from "../support/origin.js"
import { interleaved, judge, runWorker } from "../support/system.js"

const US = "effect-volley"
const CLIENTS = [US, "got", "undici retry", "p-queue, told the rate"]

const byNginx = (rate, count, retryAfter) => ({
  rate,
  count,
  leastMillis: (1000 * (count - BURST)) / rate,
  start: () => startLimited(rate, retryAfter)
})

const byExpress = (headers) => ({
  count: 400,
  leastMillis: 6000,
  start: async () => {
    let refused = 0
    const handler = (_, response) => (refused++, response.sendStatus(429))
    const limiter = rateLimit({ windowMs: 2000, limit: 100, legacyHeaders: false, handler, ...headers })
    return { url: await listen(express().use(limiter, (_, response) => response.send("ok"))), refused: () => refused }
  }
})

const eightAtOnce = {
  count: 1000,
  leastMillis: (1000 * 50) / 8,
  start: async () => {
    let [serving, refused] = [0, 0]
    const url = await listen((_, response) => {
      if (serving === 8) return (refused++, response.writeHead(429).end())
      serving++
      setTimeout(() => (serving--, response.end("ok")), 50)
    })
    return { url, refused: () => refused }
  }
}

const works = {
  "nginx at 100 a second": { ...byNginx(100, 1000), clients: CLIENTS, slowest: 1.4, mostRefused: 15 },
  "the same with Retry-After: 1": { ...byNginx(100, 1000, 1), clients: CLIENTS, slowest: 1.8 },
  "nginx at 10 a second": { ...byNginx(10, 150), slowest: 1.5 },
  "nginx at 400 a second": { ...byNginx(400, 4000), slowest: 1.5 },
  "8 at once, 50 ms each": { ...eightAtOnce, slowest: 2 },
  "express-rate-limit, X-RateLimit": { ...byExpress({ legacyHeaders: true }), mostRefused: 1 },
  ...Object.fromEntries(
    ["draft-6", "draft-7", "draft-8"].map((standardHeaders) => [
      `express-rate-limit, ${standardHeaders}`,
      { ...byExpress({ standardHeaders }), mostRefused: 1 }
    ])
  )
}

export const paced = async ({ beside, only, rounds }) => {
  for (const [title, { clients = [US], count, leastMillis, mostRefused, rate, slowest, start }] of Object.entries(
    works
  )) {
    const names = [...clients.filter((name) => only?.includes(name) ?? true), ...Object.keys(beside)]
    let lostInAll = 0
    const results = await interleaved(names, rounds, async (name) => {
      const { refused, url } = await start()
      const client = name in beside ? US : name
      const { lost, millis } = await runWorker("paced", { client, count, rate, url }, [], beside[name])
      if (name === US) lostInAll += lost
      return { lost, time: millis / leastMillis, refused: refused() }
    })
    console.log(`${title}, ${count} GETs: lost, times the least possible time, refusals`)
    for (const [name, { lost, refused, time }] of Object.entries(results)) {
      console.log(
        `  ${name.padEnd(26)}${[lost, time.toFixed(2), refused].map((it) => String(it).padStart(7)).join("")}`
      )
    }
    if (!(US in results)) continue
    judge("lost in all rounds", lostInAll, { atMost: 0 })
    if (slowest) judge("time", results[US].time, { atMost: slowest })
    if (mostRefused) judge("% refused", (100 * results[US].refused) / count, { atMost: mostRefused })
  }
}
