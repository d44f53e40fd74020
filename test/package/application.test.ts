import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { mkdirSync, readdirSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { serve } from "../support/origin.js"
import { launch, root, temporaryFolder } from "../support/system.js"

it.scopedLive.each([
  ["a launcher", {}, "shop"],
  ["a tool that uses this library", { "effect-volley": "*" }, "tool"]
])("started by %s, the application is the right package", ([, dependencies, name]) =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.setHeader("cache-control", "max-age=60").end())
    const cwd = yield* temporaryFolder
    const tool = join(cwd, "node_modules", "tool")
    mkdirSync(tool, { recursive: true })
    writeFileSync(join(cwd, "package.json"), JSON.stringify({ name: "shop", version: "1.0.0" }))
    writeFileSync(join(tool, "package.json"), JSON.stringify({ name: "tool", version: "1.0.0", dependencies }))
    writeFileSync(
      join(tool, "main.mjs"),
      `import { Client } from "${pathToFileURL(join(root, "dist/index.js"))}"
      await (await Client.make().fetch("${origin.url}")).text()`
    )
    const env = { XDG_CACHE_HOME: join(cwd, "cache") }
    yield* Effect.flatMap(launch(process.execPath, [join(tool, "main.mjs")], { cwd, env }), (it) => it.ended)
    expect([origin.hits[0].headers["user-agent"], readdirSync(env.XDG_CACHE_HOME)]).toEqual([`${name}/1.0.0`, [name]])
  })
)
