// Fetches the URLs on the command line through the disk cache, and says where each answer came from.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Duration, Effect } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"

const describe = ({ networkTime, source, status, url, value }) =>
  `${source.padEnd(12)}${status}  ${value.length} bytes, ${Duration.toMillis(networkTime)} ms on the wire  ${url}`

const complain = (error) => {
  process.exitCode = 1
  return Console.error(`${error._tag}: ${error.message}`)
}

const fetchOne = (url) =>
  Effect.matchEffect(RequestQueue.response(Request.bytes(url)), {
    onSuccess: (response) => Console.log(describe(response)),
    onFailure: complain
  })

Effect.forEach(process.argv.slice(2), fetchOne, { concurrency: "unbounded" }).pipe(
  Effect.provide(Volley.layer()),
  NodeRuntime.runMain
)
