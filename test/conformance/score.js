/** node score.js SUITE: runs an outside HTTP cache test suite on both stores, and checks the score. */
import assert from "node:assert/strict"
import { spawnSync } from "node:child_process"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

const LEAST_OPTIMAL = 45

// A replayed Set-Cookie would hand one caller's session to the next.
const DECLINED = ["headers-store-Set-Cookie"]

for (const store of ["memory", "disk"]) {
  const adapter = fileURLToPath(new URL(`${store}.js`, import.meta.url))
  // It exits with 1 for the cases that we decline, so the score is what counts.
  const { stderr, stdout } = spawnSync(process.execPath, [join(process.argv[2], "run.mjs"), adapter], {
    encoding: "utf8"
  })
  console.log(`On ${store}:\n${stdout}${stderr}`)
  const [, passed, required, optimal] = /required (\d+)\/(\d+), optimal (\d+)/.exec(stdout) ?? assert.fail("no score")
  const failed = [...stdout.matchAll(/^FAIL (\S+) \(required\)/gm)].map(([, id]) => id)
  assert.deepEqual([failed, required - passed], [DECLINED, DECLINED.length], "required cases")
  assert.ok(Number(optimal) >= LEAST_OPTIMAL, `fewer than ${LEAST_OPTIMAL} optimal cases`)
}
