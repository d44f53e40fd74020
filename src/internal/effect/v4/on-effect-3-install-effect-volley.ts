/** Effect 4. Its counterpart for Effect 3 explains its name and its members. */
import * as Headers from "effect/http/Headers"
import * as Cause from "effect/Cause"
import { Clock } from "effect/Clock"
import * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Exit from "effect/Exit"
import type * as Fibers from "effect/Fiber"
import * as Hash from "effect/Hash"
import * as HttpBody from "effect/http/HttpBody"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import * as UrlParams from "effect/http/UrlParams"
import * as Latch from "effect/Latch"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import * as Pull from "effect/Pull"
import * as Queue from "effect/Queue"
import * as Redacted from "effect/Redacted"
import * as References from "effect/References"
import * as Schedule from "effect/Schedule"
import * as Scheduler from "effect/Scheduler"
import * as Schema from "effect/Schema"
import * as SchemaIssue from "effect/SchemaIssue"
import * as SchemaParser from "effect/SchemaParser"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Stream from "effect/Stream"
import * as SubscriptionRef from "effect/SubscriptionRef"
import * as Tracer from "effect/Tracer"
import { onNextTurn } from "../../host/realTimers.js"

export type { Headers, HttpBody, HttpClient, HttpClientRequest, UrlParams }
export const emptyHeaders = Headers.empty
export const headersFromInput = Headers.fromInput
export const rawBody = (body: unknown): HttpBody.HttpBody => HttpBody.raw(body)
export const textBody: (text: string, contentType: string) => HttpBody.HttpBody = HttpBody.text
export const headersOf = Headers.fromRecordUnsafe
export const REQUEST_ID = "~effect/http/HttpClientRequest"
type Pairs = ReadonlyArray<readonly [string, string]>
export const toPairs = ({ params }: UrlParams.UrlParams): Pairs =>
  params.map(([name, value]) => [name, typeof value === "string" ? value : Redacted.value(value)])
export const fromPairs = (pairs: Pairs): UrlParams.UrlParams => UrlParams.make(pairs)

export type DurationInput = Duration.Input
/** Effect 4 takes any object for zero, and has negative durations. */
export const toDuration = (input: DurationInput): Option.Option<Duration.Duration> =>
  Option.filter(
    Duration.fromInput(input),
    (it) => Duration.toMillis(it) > 0 || (Duration.isZero(it) && (typeof input !== "object" || isZeroOnPurpose(input)))
  )
const isZeroOnPurpose = (input: object) => Duration.isDuration(input) || Object.values(input).includes(0)
export const millisOf = (clock: Clock): number => clock.currentTimeMillisUnsafe()
export const monotonicNanosOf = (clock: Clock): bigint => clock.monotonicTimeNanosUnsafe()
export const nanosOf = (clock: Clock): bigint => clock.currentTimeNanosUnsafe()

export const { catchCause, catchDefect, withFiber } = Effect
export const catchAll = Effect.catch
export const makeLatch = Latch.make
export const makeSemaphore = Semaphore.make
export const isInterruptedOnly = Cause.hasInterruptsOnly
export const failureOf = <E>(cause: Cause.Cause<E>): E | undefined =>
  Option.getOrUndefined(Cause.findErrorOption(cause))

// Effect 4 runs a fiber inside the call that resumes or interrupts it, and yields for a whole turn of the event loop.
const settled = Promise.resolve()
const soon = (task: () => void): void => {
  void settled.then(task)
}
const microtasks = new Scheduler.MixedScheduler("async", (task) => {
  soon(task)
  // A microtask cannot be cancelled.
  return () => {}
})
export const callback = <A, E = never, R = never>(
  register: (resume: (effect: Effect.Effect<A, E, R>) => void) => void | (() => void)
): Effect.Effect<A, E, R> =>
  Effect.callback((resume) => {
    let isWaiting = false
    const onInterrupt = register((effect) => (isWaiting ? soon(() => resume(effect)) : resume(effect)))
    isWaiting = true
    return onInterrupt && Effect.sync(onInterrupt)
  })
export const suspended = callback
export const yieldNow: Effect.Effect<void> = Effect.callback((resume) => soon(() => resume(Exit.void)))
// Its own yield is a whole turn of the event loop.
export const forever = <A>(effect: Effect.Effect<A>): Effect.Effect<never> =>
  Effect.forever(effect, { disableYield: true })
export const makeQueue = <A>(): Effect.Effect<Queue.Queue<A>> =>
  Effect.provideService(Queue.unbounded<A>(), Scheduler.Scheduler, microtasks)
export const offer = Queue.offerUnsafe

export type Fiber<A, E = never> = Fibers.Fiber<A, E>
type AnyFiber = Fiber<unknown, unknown>
export const idOf = (fiber: AnyFiber): number => fiber.id
export const poll = <A, E>(fiber: Fiber<A, E>): Exit.Exit<A, E> | undefined => fiber.pollUnsafe()
export const stop = (fiber: AnyFiber | undefined): void => fiber && soon(() => fiber.interruptUnsafe())
export const awaitingChildren = Effect.awaitAllChildren
export const serviceOf = <I, S>(fiber: AnyFiber, tag: Context.Key<I, S>): S => Context.getUnsafe(fiber.context, tag)
export const isTraced = (fiber: AnyFiber): boolean =>
  fiber.cache.span !== undefined && fiber.getRef(References.TracerEnabled)
export const logsDebug = (fiber: AnyFiber): boolean =>
  LogLevel.isLessThanOrEqualTo(fiber.cache.minimumLogLevel, "Debug")

export type Local<A> = Context.Reference<A>
export const makeLocal = <A>(name: string, initial: A): Local<A> =>
  Context.Reference(`effect-volley/${name}`, { defaultValue: () => initial })
export const localOf = <A>(fiber: AnyFiber, local: Local<A>): A => fiber.getRef(local)
export const locally = <A, E, R, V>(
  effect: Effect.Effect<A, E, R>,
  local: Local<V>,
  value: V
): Effect.Effect<A, E, R> => Effect.provideService(effect, local, value)
export const setLocally = locally
/** On Effect 4 a local ends with the effect that it was provided to, so there is nothing to set back. */
export const saveLocals: Effect.Effect<Effect.Effect<void>> = Effect.succeed(Effect.void)

export const aroundEachStep = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  around: <X>(fiber: AnyFiber, step: () => X) => X
): Effect.Effect<A, E, R> =>
  Effect.flatMap(Effect.tracer, (base) => {
    const tracer = Tracer.make({
      span: (options) => base.span(options),
      context: (primitive, fiber) =>
        around(fiber, () => base.context?.(primitive, fiber) ?? primitive["~effect/Effect/evaluate"](fiber))
    })
    return Effect.withTracer(effect, tracer)
  })

export type Environment<R = never> = Context.Context<R>
export const environmentOf = (fiber: AnyFiber): Environment => fiber.context
export const sharedEnvironmentOf = environmentOf
export const withLocal = <V>(given: Environment, local: Local<V>, value: V): Environment =>
  Context.add(given, local, value)
export const withServices = (_: Environment, services: Context.Context<never>): Environment => services
// What Effect 3 keeps in FiberRefs is in the context too.
export const servicesIn = (context: Context.Context<never>): Context.Context<never> =>
  Context.omit(Tracer.ParentSpan, Clock, ...Object.values(References))(context)
export const contextOf = <R>(given: Environment<R>): Context.Context<R> => given
export const forkIn = <A, E, R>(given: Environment<R>, effect: Effect.Effect<A, E, R>): Fiber<A, E> =>
  Effect.runForkWith(given)(effect)
export const buildIn = <A, E>(scope: Scope.Scope, layer: Layer.Layer<A, E>): Effect.Effect<Environment<A>, E> =>
  Layer.buildWithScope(layer, scope)
export const inScope = Scope.provide
export type Closeable = Scope.Closeable

export type SuccessOf<T> = Effect.Success<T>
export { Class as Pipeable } from "effect/Pipeable"
export const { makeSpan } = Effect

export type Key<I, S> = Context.Key<I, S>
export const Tag =
  <const Id extends string>(id: Id) =>
  <Self, Shape>(): Context.ServiceClass<Self, Id, Shape> =>
    Context.Service<Self, Shape>()(id)
/** Effect 4 yields through the global `setImmediate`, so a test's fake timers would stall a runtime of our own. */
export const layerRealScheduler: Layer.Layer<never> = Layer.succeed(
  Scheduler.Scheduler,
  new Scheduler.MixedScheduler("async", (task) => {
    let isCancelled = false
    onNextTurn(() => {
      if (!isCancelled) task()
    })
    return () => {
      isCancelled = true
    }
  })
)
export const layerScoped = Layer.effect
export const layerUnwrap = Layer.unwrap
export const logToStderr = (): Layer.Layer<never> => Logger.layer([Logger.withConsoleError(Logger.formatLogFmt)])

// Effect 4 compares any two objects by their fields, so cancelling by one screen's `{}` would reach every screen's.
const hasValue = (it: unknown) => typeof it !== "object" || Equal.isEqual(it) || it instanceof Data.Class
export const isSame = (a: unknown, b: unknown): boolean => a === b || (hasValue(a) && hasValue(b) && Equal.equals(a, b))
export const hashOf = (value: unknown): number =>
  hasValue(value) || value === null ? Hash.hash(value) : Hash.random(value as object)

export const streamUnwrap = Stream.unwrap
export const isStream = (value: unknown): value is Stream.Stream<unknown, unknown> => Stream.isStream(value)
/** `Stream.scoped` and `Stream.ensuring` clean up inside the pull that finds the end, which nothing here can delay. */
export const forEachInStream = <A, E>(
  stream: Stream.Stream<A, E>,
  f: (item: A) => Effect.Effect<void, E>,
  atEnd: Effect.Effect<void, E>
): Effect.Effect<void, E> =>
  Effect.scoped(
    Effect.flatMap(Stream.toPull(stream), (pull) => {
      const next = Effect.flatMap(pull, (items) => Effect.forEach(items, f, { discard: true }))
      return Pull.catchDone(Effect.forever(next, { disableYield: true }), () => atEnd)
    })
  )
export const toWebStream = <A, E>(stream: Stream.Stream<A, E>, given: Environment): ReadableStream<A> =>
  Stream.toReadableStreamWith(stream, given)
export const changesOf = SubscriptionRef.changes
export const streamOf = <A, E, R>(next: Effect.Effect<A | undefined, E, R>): Stream.Stream<A, E, R> =>
  Stream.unfold(0, () => Effect.map(next, (it) => (it === undefined ? undefined : ([it, 0] as const))))
export const makeMailbox = <A>(capacity: number) =>
  Effect.map(
    Effect.provideService(Queue.sliding<A, Cause.Done>(capacity), Scheduler.Scheduler, microtasks),
    (queue) => ({
      post: (message: A): void => {
        Queue.offerUnsafe(queue, message)
      },
      end: Effect.asVoid(Queue.end(queue)),
      stream: Stream.fromQueue(queue)
    })
  )

export const atMostTimes = <I>(schedule: Schedule.Schedule<unknown, I>, times: number): Schedule.Schedule<unknown, I> =>
  Schedule.upTo(schedule, { times })
export const step = <I>(schedule: Schedule.Schedule<unknown, I>, state: unknown, now: number, input: I) => {
  const start = Schedule.toStep(schedule)
  // The state is only ever what this function gave.
  return Effect.flatMap(state === undefined ? start : (Effect.succeed(state) as typeof start), (next) =>
    Pull.matchEffect(next(now, input), {
      onSuccess: ([, pause]) => Effect.succeed({ state: next, pauseMillis: Duration.toMillis(pause) }),
      onDone: () => Effect.succeed(undefined),
      onFailure: (cause) => Effect.die(Cause.squash(cause))
    })
  )
}

export type Codec<A, I, R> = Schema.Codec<A, I, R, unknown>
type Problems = ReadonlyArray<{ readonly path: ReadonlyArray<PropertyKey>; readonly message: string }>
const problemsOf = (issue: SchemaIssue.Issue): Problems =>
  SchemaIssue.makeFormatterStandardSchemaV1()(issue).issues.map(({ message, path = [] }) => ({
    message,
    path: path.map((it) => (typeof it === "object" ? it.key : it))
  }))
export const decoderOf = <A, I, R>(schema: Codec<A, I, R>) => {
  const decode = SchemaParser.decodeUnknownEffect(schema)
  return <E>(
    value: unknown,
    fail: (problems: Problems, cause: unknown) => Effect.Effect<never, E>
  ): Effect.Effect<A, E, R> =>
    Effect.catchEager(decode(value), (issue) => fail(problemsOf(issue), new Schema.SchemaError(issue)))
}

type Update = (value: number) => void
export const metricsOf = (given: Environment) => ({
  counter: (name: string, tag?: readonly [string, string]): Update => {
    const metric = Metric.counter(name, { attributes: tag && { [tag[0]]: tag[1] } })
    return (value) => metric.updateUnsafe(value, given)
  },
  gauge: (name: string): Update => {
    const metric = Metric.gauge(name)
    return (value) => metric.modifyUnsafe(value, given)
  },
  histogram: (name: string, buckets: { start: number; factor: number; count: number }): Update => {
    const metric = Metric.histogram(name, { boundaries: Metric.exponentialBoundaries(buckets) })
    return (value) => metric.updateUnsafe(value, given)
  }
})
