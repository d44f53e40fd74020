/**
 * Effect 3. Beside Effect 4 these imports fail before any code can run, and the host's error names this file, which is
 * why its name is the advice. So no other file may import what only one version has.
 */
import * as FiberRef from "effect/FiberRef"
import type * as Headers from "@effect/platform/Headers"
import type * as HttpBody from "@effect/platform/HttpBody"
import type { HttpClient } from "@effect/platform/HttpClient"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import type * as UrlParams from "@effect/platform/UrlParams"
import * as Cause from "effect/Cause"
import type { Clock } from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Exit from "effect/Exit"
import * as Fibers from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as FiberRefs from "effect/FiberRefs"
import * as Hash from "effect/Hash"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Mailbox from "effect/Mailbox"
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricKey from "effect/MetricKey"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import * as Pipeables from "effect/Pipeable"
import * as Queue from "effect/Queue"
import * as Runtime from "effect/Runtime"
import * as Schedule from "effect/Schedule"
import type { ScheduleDecision } from "effect/ScheduleDecision"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import type * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import * as Sink from "effect/Sink"
import * as Stream from "effect/Stream"
import type { SubscriptionRef } from "effect/SubscriptionRef"
import * as Tracer from "effect/Tracer"
import { once } from "../once.js"

export type { Headers, HttpBody, HttpClient, HttpClientRequest, UrlParams }
export { emptyHeaders, headersFromInput, headersOf, rawBody, textBody } from "./platformValues.js"
export const REQUEST_ID = Symbol.for("@effect/platform/HttpClientRequest")
type Pairs = ReadonlyArray<readonly [string, string]>
export const toPairs = (params: UrlParams.UrlParams): Pairs => params
export const fromPairs = (pairs: Pairs): UrlParams.UrlParams => pairs

export type DurationInput = Duration.DurationInput
export const toDuration = Duration.decodeUnknown
export const millisOf = (clock: Clock): number => clock.unsafeCurrentTimeMillis()
/** On Effect 3 the nanoseconds come from the monotonic clock. */
export const monotonicNanosOf = (clock: Clock): bigint => clock.unsafeCurrentTimeNanos()
export const nanosOf = (clock: Clock): bigint => clock.unsafeCurrentTimeNanos()

export const { catchAll, makeLatch, makeSemaphore } = Effect
export const catchCause = Effect.catchAllCause
export const catchDefect = Effect.catchAllDefect
export const isInterruptedOnly = Cause.isInterruptedOnly
export const failureOf = <E>(cause: Cause.Cause<E>): E | undefined => Option.getOrUndefined(Cause.failureOption(cause))

type Resume<A, E, R> = (effect: Effect.Effect<A, E, R>) => void
type Register<A, E, R> = (resume: Resume<A, E, R>) => void | (() => void)
/** The fiber goes on in a later microtask, never inside `resume`. The same holds for `yieldNow`, `stop` and `offer`. */
export const suspended = <A, E = never, R = never>(
  register: (resume: Resume<A, E, R>) => void
): Effect.Effect<A, E, R> => Effect.suspend(() => waitFor(once(register)))
const waitFor = <A, E, R>(register: (resume: Resume<A, E, R>) => void): Effect.Effect<A, E, R> =>
  Effect.async<A, E, R>((resume) => {
    register(resume)
  })
/** `register` may give what to call on an interruption. */
export const callback = <A, E = never, R = never>(register: Register<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.suspend(() => waitInterruptibly(once(register)))
/** `Effect.async` with a canceller, but it lets go of the canceller when the wait is over, as `once` explains. */
const waitInterruptibly = <A, E, R>(register: Register<A, E, R>): Effect.Effect<A, E, R> => {
  let onInterrupt: void | (() => void)
  const waiting = Effect.async<A, E, R>((resume) => {
    onInterrupt = register(resume)
  })
  const onSuccess = (value: A) => {
    onInterrupt = undefined
    return Exit.succeed(value)
  }
  const onFailure = (cause: Cause.Cause<E>) => {
    if (Cause.isInterrupted(cause)) onInterrupt?.()
    return Exit.failCause(cause)
  }
  return Effect.uninterruptibleMask((restore) => Effect.matchCauseEffect(restore(waiting), { onSuccess, onFailure }))
}
export const yieldNow = Effect.yieldNow()
export const forever: <A>(effect: Effect.Effect<A>) => Effect.Effect<never> = Effect.forever
export const makeQueue = Queue.unbounded
export const offer = Queue.unsafeOffer

export type Fiber<A, E = never> = Fibers.RuntimeFiber<A, E>
type AnyFiber = Fiber<unknown, unknown>
export const withFiber = Effect.withFiberRuntime
/** A fiber that starts later has a higher one. */
export const idOf = (fiber: AnyFiber): number => fiber.id().id
export const poll = <A, E>(fiber: Fiber<A, E>): Exit.Exit<A, E> | undefined => fiber.unsafePoll() ?? undefined
export const stop = (fiber: AnyFiber | undefined): void => fiber?.unsafeInterruptAsFork(FiberId.none)
/** Runs an effect, and then waits for the fibers that it has forked. The wait can be interrupted. */
export const awaitingChildren = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.zipLeft(
    effect,
    withFiber((fiber) => Effect.flatMap(fiber.children, Fibers.awaitAll))
  )
export const serviceOf = <I, S>(fiber: AnyFiber, tag: Context.Tag<I, S>): S =>
  Context.unsafeGet(fiber.currentContext, tag)
export const isTraced = (fiber: AnyFiber): boolean =>
  fiber.currentSpan !== undefined && fiber.getFiberRef(FiberRef.currentTracerEnabled)
export const logsDebug = (fiber: AnyFiber): boolean =>
  fiber.getFiberRef(FiberRef.currentMinimumLogLevel).ordinal <= LogLevel.Debug.ordinal

/** A value that a fiber hands down to the effects that it runs. */
export type Local<A> = FiberRef.FiberRef<A>
export const makeLocal = <A>(_name: string, initial: A): Local<A> => FiberRef.unsafeMake(initial)
export const localOf = <A>(fiber: AnyFiber, local: Local<A>): A => fiber.getFiberRef(local)
export const locally = <A, E, R, V>(
  effect: Effect.Effect<A, E, R>,
  local: Local<V>,
  value: V
): Effect.Effect<A, E, R> => Effect.locally(effect, local, value)
/** `locally` for a fiber that sets its locals back itself, which spares it a finaliser. */
export const setLocally = <A, E, R, V>(effect: Effect.Effect<A, E, R>, local: Local<V>, value: V) =>
  Effect.flatMap(FiberRef.set(local, value), () => effect)
/** Gives the effect that sets all of a fiber's locals back to what they are now. */
export const saveLocals: Effect.Effect<Effect.Effect<void>> = Effect.map(Effect.getFiberRefs, (saved) =>
  Effect.updateFiberRefs(() => saved)
)

/** Has `around` run each synchronous step of an effect and of the fibers that it forks, as tracers do for their spans. */
export const aroundEachStep = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  around: <X>(fiber: AnyFiber, step: () => X) => X
): Effect.Effect<A, E, R> =>
  Effect.tracerWith((base) => {
    const tracer = Tracer.make({
      span: (...args) => base.span(...args),
      context: (step, fiber) => around(fiber, () => base.context(step, fiber))
    })
    return Effect.withTracer(effect, tracer)
  })

/** What it takes to run an effect as a fiber would: its services, locals and span. */
export type Environment<R = never> = Runtime.Runtime<R>
export const environmentOf = (fiber: AnyFiber): Environment =>
  Runtime.make({
    context: fiber.currentContext,
    runtimeFlags: Runtime.defaultRuntimeFlags,
    fiberRefs: fiber.getFiberRefs()
  })
const lastEnvironments = new WeakMap<AnyFiber, Environment>()
const hasSameLocals = ({ fiberRefs: a }: Environment, { fiberRefs: b }: Environment): boolean =>
  a.locals.size === b.locals.size && [...a.locals].every(([local, values]) => b.locals.get(local) === values)
/** `environmentOf` copies the fiber's locals. To save memory, this gives the last copy again if they have not changed. */
export const sharedEnvironmentOf = (fiber: AnyFiber): Environment => {
  const last = lastEnvironments.get(fiber)
  const current = environmentOf(fiber)
  if (last !== undefined && hasSameLocals(last, current)) return last
  lastEnvironments.set(fiber, current)
  return current
}
export const withLocal = <V>(given: Environment, local: Local<V>, value: V): Environment =>
  Runtime.setFiberRef(given, local, value)
export const withServices = (given: Environment, services: Context.Context<never>): Environment =>
  Runtime.updateContext(given, () => services)
/** A context without what belongs to one fiber, such as its span. */
export const servicesIn = (context: Context.Context<never>): Context.Context<never> =>
  Context.omit(Tracer.ParentSpan)(context)
export const contextOf = <R>(given: Environment<R>): Context.Context<R> => given.context
export const forkIn = <A, E, R>(given: Environment<R>, effect: Effect.Effect<A, E, R>): Fiber<A, E> =>
  Runtime.runFork(given, effect)
export const buildIn = <A, E>(scope: Scope.Scope, layer: Layer.Layer<A, E>): Effect.Effect<Environment<A>, E> =>
  Scope.extend(Layer.toRuntime(layer), scope)
export const inScope = Scope.extend
export type Closeable = Scope.CloseableScope

export type SuccessOf<T> = T extends Effect.Effect<infer A, unknown, unknown> ? A : never
export const Pipeable = Pipeables.Class()
export const makeSpan = (name: string, options: Tracer.SpanOptions) =>
  Effect.makeSpan(name, { ...options, captureStackTrace: false })

export const Tag = Context.Tag
export type Key<I, S> = Context.Tag<I, S>
/** Effect 3 yields through promises, which a test's fake timers leave alone. */
export const layerRealScheduler: Layer.Layer<never> = Layer.empty
export const layerScoped = Layer.scoped
export const layerUnwrap = Layer.unwrapEffect
export const logToStderr = (): Layer.Layer<never> =>
  Logger.replace(Logger.defaultLogger, Logger.withConsoleError(Logger.stringLogger))

/** A value is the same only as itself, unless it says otherwise, as `Data`'s do. */
export const isSame: (a: unknown, b: unknown) => boolean = Equal.equals
export const hashOf: (value: unknown) => number = Hash.hash

export const streamUnwrap = Stream.unwrapScoped
export const isStream = (value: unknown): value is Stream.Stream<unknown, unknown> =>
  typeof value === "object" && value !== null && Stream.StreamTypeId in value
/** `atEnd` runs after the last element, before the stream's scope closes. */
export const forEachInStream = <A, E>(
  stream: Stream.Stream<A, E>,
  f: (item: A) => Effect.Effect<void, E>,
  atEnd: Effect.Effect<void, E>
): Effect.Effect<void, E> =>
  Stream.run(
    stream,
    Sink.mapEffect(Sink.forEach(f), () => atEnd)
  )
export const toWebStream = <A, E>(stream: Stream.Stream<A, E>, given: Environment): ReadableStream<A> =>
  Stream.toReadableStreamRuntime(stream, given)
export const changesOf = <A>(ref: SubscriptionRef<A>): Stream.Stream<A> => ref.changes
/** Runs the effect for each element, until it gives undefined. */
export const streamOf = <A, E, R>(next: Effect.Effect<A | undefined, E, R>): Stream.Stream<A, E, R> =>
  Stream.unfoldEffect(0, () => Effect.map(next, (it) => (it === undefined ? Option.none() : Option.some([it, 0]))))
/** When it is full, it drops the oldest. */
export const makeMailbox = <A>(capacity: number) =>
  Effect.map(Mailbox.make<A>({ capacity, strategy: "sliding" }), (mailbox) => ({
    post: (message: A): void => {
      mailbox.unsafeOffer(message)
    },
    end: Effect.asVoid(mailbox.end),
    stream: Mailbox.toStream(mailbox)
  }))

export const atMostTimes = <I>(schedule: Schedule.Schedule<unknown, I>, times: number): Schedule.Schedule<unknown, I> =>
  Schedule.intersect(schedule, Schedule.recurs(times))
/** The pause and the state for the next step, or undefined at the end. The first step's state is undefined. */
export const step = <I>(schedule: Schedule.Schedule<unknown, I>, state: unknown, now: number, input: I) =>
  Effect.map(
    schedule.step(now, input, state ?? schedule.initial),
    ([next, , decision]: readonly [unknown, unknown, ScheduleDecision]) =>
      decision._tag === "Done"
        ? undefined
        : { state: next, pauseMillis: Math.max(0, ScheduleIntervals.start(decision.intervals) - now) }
  )

export type Codec<A, I, R> = Schema.Schema<A, I, R>
type Problems = ReadonlyArray<{ readonly path: ReadonlyArray<PropertyKey>; readonly message: string }>
/** A value that is decoded at once comes as an Exit. */
export const decoderOf = <A, I, R>(schema: Codec<A, I, R>) => {
  const decode = ParseResult.decodeUnknown(schema)
  return <E>(
    value: unknown,
    fail: (problems: Problems, cause: unknown) => Effect.Effect<never, E>
  ): Effect.Effect<A, E, R> => {
    const decoded = decode(value)
    const either = ParseResult.eitherOrUndefined(decoded)
    if (either?._tag === "Right") return Exit.succeed(either.right)
    return Effect.catchAll(decoded, (issue) =>
      Effect.flatMap(ParseResult.ArrayFormatter.formatIssue(issue), (problems) =>
        fail(problems, ParseResult.parseError(issue))
      )
    )
  }
}

type Update = (value: number) => void
/** Makes metrics that have the environment's tags, and are in its registry. Effect 3 has only one of those. */
export const metricsOf = ({ fiberRefs }: Environment) => {
  const tags = FiberRefs.getOrDefault(fiberRefs, FiberRef.currentMetricLabels)
  return {
    counter: (name: string, tag?: readonly [string, string]): Update => {
      const key = MetricKey.counter(name)
      const metric = Metric.fromMetricKey(tag ? MetricKey.tagged(key, ...tag) : key)
      return (value) => metric.unsafeUpdate(value, tags)
    },
    /** It is given each change. */
    gauge: (name: string): Update => {
      const metric = Metric.gauge(name)
      return (value) => metric.unsafeModify(value, tags)
    },
    histogram: (name: string, buckets: { start: number; factor: number; count: number }): Update => {
      const metric = Metric.histogram(name, MetricBoundaries.exponential(buckets))
      return (value) => metric.unsafeUpdate(value, tags)
    }
  }
}
