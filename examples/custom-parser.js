// A parser of one's own, whose errors reach the caller under their own tags.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Data, Effect } from "effect"
import { Parser, Request, RequestQueue, Volley } from "effect-volley"
import { startOrigin } from "./origin.js"

const files = { "/good": "Oslo\t4\nLima\t19\n", "/ragged": "Oslo\t4\nLima\n" }
const origin = await startOrigin(({ url }, response) => response.writeHead(url in files ? 200 : 404).end(files[url]))

class RaggedRow extends Data.TaggedError("RaggedRow") {}
class NoSuchTable extends Data.TaggedError("NoSuchTable") {}

const table = Parser.text.pipe(
  Parser.map((text) =>
    text
      .trimEnd()
      .split("\n")
      .map((line) => line.split("\t"))
  ),
  Parser.mapEffect((rows) => {
    const index = rows.findIndex((row) => row.length !== rows[0].length)
    return index < 0 ? Effect.succeed(rows) : Effect.fail(new RaggedRow({ line: index + 1 }))
  }),
  Parser.mapError((error) => (error.response.status === 404 ? new NoSuchTable() : error))
)

const show = (path) =>
  RequestQueue.execute(Request.make(origin + path, table)).pipe(
    Effect.map((rows) => `${rows.length} rows`),
    Effect.catchTags({
      RaggedRow: ({ line }) => Effect.succeed(`line ${line} is ragged`),
      NoSuchTable: () => Effect.succeed("no such table")
    }),
    Effect.flatMap((outcome) => Console.log(`${path}: ${outcome}`))
  )

Effect.forEach(["/good", "/ragged", "/absent"], show).pipe(
  Effect.provide(Volley.layer({ cache: "memory", proxy: false })),
  NodeRuntime.runMain
)
