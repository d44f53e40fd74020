/** A mock, such as `Layer.mock` makes, answers to every name, and so seems to have the queue's internal members too. */
import type { Service } from "./types.js"

type InternalName = { [Name in keyof Service]-?: undefined extends Service[Name] ? Name : never }[keyof Service]

const noInternals: Record<InternalName, undefined> = {
  batchHost: undefined,
  settings: undefined,
  cacheEntries: undefined,
  subscribe: undefined,
  openBody: undefined
}

const isMock = (queue: Service): boolean => Reflect.get(queue, "noSuchMember") !== undefined

/** The service, without the internal members that a mock has made up. */
export const withoutMockedInternals = (queue: Service): Service =>
  isMock(queue) ? (Object.setPrototypeOf({ ...noInternals, ...queue }, queue) as Service) : queue
