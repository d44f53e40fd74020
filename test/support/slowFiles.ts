/** The test files that take longest. `npm test` starts with them, and `npm run test:quick` leaves them out. */
import { BaseSequencer } from "vitest/node"

/** The slowest come first. */
export const slowFiles = [
  "test/rateLimit/pacing.test.ts",
  "test/redis/access.test.ts",
  "test/redis/workers.test.ts",
  "test/package/examples.test.ts",
  "test/package/recipes.test.ts",
  "test/properties/model.test.ts",
  "test/properties/outages.test.ts",
  "test/rateLimit/outages.test.ts",
  "test/redis/cache.test.ts",
  "test/cache/disk.test.ts",
  "test/journal/crashes.test.ts",
  "test/redis/journalFaults.test.ts",
  "test/journal/stepCrashes.test.ts",
  "test/redis/fleet.test.ts",
  "test/redis/journal.test.ts",
  "test/rateLimit/rateLimits.test.ts",
  "test/stack/exchange.test.ts",
  "test/transport/http2.test.ts",
  "test/properties/codings.test.ts",
  "test/properties/rateLimits.test.ts",
  "test/package/bundle.test.ts"
]

const rankOf = ({ moduleId }) => {
  const index = slowFiles.findIndex((file) => moduleId.endsWith(file))
  return index === -1 ? slowFiles.length : index
}

/** A slow file that starts last keeps one core at work while the others have none. */
export class SlowFirst extends BaseSequencer {
  async sort(files) {
    const sorted = await super.sort(files)
    return sorted.toSorted((a, b) => rankOf(a) - rankOf(b))
  }
}
