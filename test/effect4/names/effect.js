/** Effect 4 under the names of Effect 3 that the tests use. The source does not see this. */
import * as Cause4 from "effect/Cause"
import * as Clock4 from "effect/Clock"
import * as Context4 from "effect/Context"
import * as Data4 from "effect/Data"
import * as Effect4 from "effect/Effect"
import * as Exit4 from "effect/Exit"
import * as Fiber4 from "effect/Fiber"
import * as Latch4 from "effect/Latch"
import * as Layer4 from "effect/Layer"
import * as Logger4 from "effect/Logger"
import * as Metric4 from "effect/Metric"
import * as Schedule4 from "effect/Schedule"
import * as Schema4 from "effect/Schema"
import * as Scope4 from "effect/Scope"
import * as Stream4 from "effect/Stream"
import * as Tracer4 from "effect/Tracer"
import * as References from "effect/References"
import * as Scheduler from "effect/Scheduler"
import * as TestClock4 from "effect/testing/TestClock"

export * as FastCheck from "fast-check"
export * as BigDecimal from "effect/BigDecimal"
export * as DateTime from "effect/DateTime"
export * as Deferred from "effect/Deferred"
export * as Duration from "effect/Duration"
export * as ManagedRuntime from "effect/ManagedRuntime"
export * as Option from "effect/Option"
export * as Redacted from "effect/Redacted"
export * as Ref from "effect/Ref"

const merged = (effect) => Effect4.catch(effect, Effect4.succeed)
const dual =
  (f) =>
  (...args) =>
    Effect4.isEffect(args[0]) ? f(...args) : (self) => f(self, ...args)
const asEffect = (value) => (Effect4.isEffect(value) ? value : Effect4.succeed(value))
const clockOf = (clock) => ({
  ...clock,
  currentTimeMillisUnsafe: clock.unsafeCurrentTimeMillis,
  currentTimeNanosUnsafe: clock.unsafeCurrentTimeNanos,
  monotonicTimeNanosUnsafe: clock.unsafeCurrentTimeNanos
})
// A virtual clock moves on after one turn of the event loop, by when every fiber must have run.
const microtasks = new Scheduler.MixedScheduler("async", (task) => (queueMicrotask(task), () => {}))
const pollable = (fiber) => Object.assign(fiber, { unsafePoll: () => fiber.pollUnsafe() ?? null })
const awaitable = (latch) =>
  Object.assign(
    Effect4.suspend(() => latch.await),
    {
      await: latch.await,
      open: latch.open,
      close: latch.close,
      whenOpen: (it) => latch.whenOpen(it),
      unsafeOpen: () => latch.openUnsafe()
    }
  )

export const Effect = {
  ...Effect4,
  async: Effect4.callback,
  catchAll: Effect4.catch,
  dieMessage: (message) => Effect4.die(new Error(message)),
  either: (self) =>
    Effect4.match(self, {
      onFailure: (left) => ({ _tag: "Left", left }),
      onSuccess: (right) => ({ _tag: "Right", right })
    }),
  fork: (self) => Effect4.map(Effect4.forkChild(self), pollable),
  forkDaemon: (self) => Effect4.map(Effect4.forkDetach(self), pollable),
  locally: Effect4.provideService,
  makeLatch: (isOpen) => Effect4.map(Latch4.make(isOpen), awaitable),
  merge: merged,
  repeatN: dual((self, times) => Effect4.map(Effect4.replicateEffect(self, times + 1), (all) => all.at(-1))),
  tagMetrics: (self, key, value) => Effect4.provideService(self, Metric4.CurrentMetricAttributes, { [key]: value }),
  tap: dual((self, next) => Effect4.tap(self, (value) => asEffect(Effect4.isEffect(next) ? next : next(value)))),
  tracerWith: (use) => Effect4.flatMap(Effect4.tracer, use),
  withClock: (self, clock) =>
    Effect4.provideService(Effect4.provideService(self, Clock4.Clock, clockOf(clock)), Scheduler.Scheduler, microtasks),
  withMaxOpsBeforeYield: dual((self, count) => Effect4.provideService(self, Scheduler.MaxOpsBeforeYield, count)),
  yieldNow: () => Effect4.yieldNow,
  zipLeft: Effect4.tap,
  zipRight: Effect4.andThen
}

export const Cause = { ...Cause4, isDie: Cause4.hasDies, isInterruptedOnly: Cause4.hasInterruptsOnly }
export const Clock = Clock4
export const Context = { ...Context4, GenericTag: (name) => Context4.Service(name) }
export const Data = { ...Data4, struct: (fields) => new Data4.Class(fields) }
export const Exit = { ...Exit4, isInterrupted: Exit4.hasInterrupts }
export const Fiber = {
  ...Fiber4,
  interrupt: (fiber) => Effect4.andThen(Fiber4.interrupt(fiber), Fiber4.await(fiber)),
  interruptFork: (fiber) => Effect4.sync(() => fiber.interruptUnsafe()),
  void: Effect4.runFork(Effect4.void)
}
let locals = 0
export const FiberRef = {
  unsafeMake: (initial) => Context4.Reference(`local ${locals++}`, { defaultValue: () => initial }),
  get: Effect4.service
}
export const Layer = { ...Layer4, scoped: Layer4.effect }
export const LogLevel = { Debug: "Debug", Error: "Error" }
export const Logger = {
  ...Logger4,
  make: (log) => Logger4.make((entry) => log({ ...entry, logLevel: { label: entry.logLevel.toUpperCase() } })),
  replace: (_, logger) => Logger4.layer([logger]),
  withMinimumLogLevel: dual((self, level) => Effect4.provideService(self, References.MinimumLogLevel, level))
}
export const Metric = {
  snapshot: Effect4.map(Metric4.snapshot, (all) =>
    all.map(({ attributes = {}, id, state }) => ({
      metricKey: { name: id, tags: Object.entries(attributes).map(([key, value]) => ({ key, value })) },
      metricState: state
    }))
  )
}
export const Schedule = {
  ...Schedule4,
  modifyDelayEffect: Schedule4.modifyDelay,
  whileInput: (self, holds) => Schedule4.while(self, ({ input }) => holds(input))
}
export const Schema = Schema4
export const Scope = { ...Scope4, extend: Scope4.provide }
export const Stream = { ...Stream4, unwrapScoped: Stream4.unwrap }
export const TestClock = { ...TestClock4, currentTimeMillis: Clock4.currentTimeMillis }
export const TestContext = { TestContext: TestClock4.layer() }
export const Tracer = { make: ({ span }) => Tracer4.make({ span }) }
