/** Writes the tarball of `effect-volley-4` to the project's root, or to the folder that is named. */
import { resolve } from "node:path"
import { root, run, stage } from "./stage.js"

run(stage(), "npm", "pack", "--loglevel=error", "--pack-destination", resolve(process.argv[2] ?? root))
