import os from "node:os";

/** A smaller step of the system clock is followed at once, as if that time had passed. */
const toleranceMs = 60_000;
/** A larger step is accepted once it has lasted this long. */
const settleMs = 5 * 60_000;
/** The saved time is at most this old. */
const saveIntervalMs = 5 * 60_000;
/** A system clock before this has not been set. */
const earliestMs = Date.UTC(2020, 0, 1);
const compareIntervalMs = 1000;
const maxSteps = 64;

/** A step of the system clock that was accepted. */
interface Step {
  readonly fromMs: number;
  readonly toMs: number;
}

/** What a clock remembers across a restart. */
export interface ClockState {
  readonly timeMs: number;
  readonly isUnset: boolean;
  /** The steps forward, oldest first. Nothing has aged by them. */
  readonly steps: readonly Step[];
  readonly lastStepBack?: Step | undefined;
}

/**
 * The time by which stored data is dated and aged. It is the system clock's, except that after a step of that clock it
 * keeps to the monotonic clock until the step has lasted. Times are milliseconds since 1970.
 */
export class Clock {
  /** Called when `state` should be saved. */
  onSaveDue: (state: ClockState) => void = () => {};
  readonly #elapsedMs = stopwatch();
  readonly #startMs: number;
  /** The system clock was not set at the start, so the time is only a count from the one that was saved. */
  #isUnset: boolean;
  #steps: readonly Step[];
  #lastStepBack: Step | undefined;
  /** How far the system clock is ahead of this one, and the elapsed time at which that began. */
  #skew = { ms: 0, sinceMs: 0 };
  /** The readings of the three clocks at the last comparison. */
  #compared: { readonly systemMs: number; readonly elapsedMs: number; readonly timeMs: number };
  #comparedUptimeMs = 0;
  #savedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly system: () => number,
    saved: ClockState | undefined,
  ) {
    const systemMs = system();
    const isBehind = systemMs < Math.max(earliestMs, (saved?.timeMs ?? 0) - toleranceMs);
    this.#isUnset = isBehind || saved?.isUnset === true;
    // Later than anything that the last run has dated.
    this.#startMs = this.#isUnset && saved ? saved.timeMs + saveIntervalMs : systemMs;
    this.#steps = saved?.steps ?? [];
    this.#lastStepBack = saved?.lastStepBack;
    this.#compared = { systemMs: Number.NEGATIVE_INFINITY, elapsedMs: 0, timeMs: this.#startMs };
  }

  /** For dating data. */
  readonly now = (): number => {
    const systemMs = this.system();
    const uptimeMs = 1000 * process.uptime();
    if (
      Math.max(Math.abs(systemMs - this.#compared.systemMs), uptimeMs - this.#comparedUptimeMs) >= compareIntervalMs
    ) {
      this.#comparedUptimeMs = uptimeMs;
      this.#compare(systemMs);
    }
    return systemMs - this.#skew.ms;
  };

  /** For ending access: the later of this clock and the system's, since either may be the right one. */
  readonly latest = (): number => this.now() + Math.max(0, this.#skew.ms);

  /** For deleting data: what is dated before the result is surely older than `ageMs`. */
  ago(ageMs: number): number {
    let timeMs = this.now() - ageMs;
    if (this.#isUnset) timeMs -= saveIntervalMs;
    if (this.#compared.systemMs >= earliestMs) timeMs += Math.min(0, this.#skew.ms);
    for (const { fromMs, toMs } of this.#steps.toReversed()) if (timeMs < toMs) timeMs -= toMs - fromMs;
    return timeMs;
  }

  /** Whether access that was given and limited by `latest` has ended, or may have. */
  readonly hasEnded = (expiresMs: number, madeMs = 0): boolean => {
    const latestMs = this.latest();
    const back = this.#lastStepBack;
    const isOfUnknownAge = this.#isUnset && madeMs < this.#startMs;
    const isFromTheFuture = madeMs > latestMs + saveIntervalMs + toleranceMs;
    const endedBeforeStep = back !== undefined && madeMs < back.toMs && expiresMs <= back.fromMs;
    return expiresMs <= latestMs || isOfUnknownAge || isFromTheFuture || endedBeforeStep;
  };

  #compare(systemMs: number): void {
    const elapsedMs = this.#elapsedMs();
    let timeMs = this.#compared.timeMs + elapsedMs - this.#compared.elapsedMs;
    const skewMs = systemMs - timeMs;
    const sinceMs = Math.abs(skewMs - this.#skew.ms) > toleranceMs ? elapsedMs : this.#skew.sinceMs;
    const agrees = Math.abs(skewMs) <= toleranceMs;
    const wasAwaited = this.#isUnset && skewMs > -saveIntervalMs - toleranceMs;
    const isAccepted = systemMs >= earliestMs && (agrees || wasAwaited || elapsedMs - sinceMs >= settleMs);
    const hasChanged = isAccepted && (!agrees || this.#isUnset);
    if (hasChanged) this.#acceptStep({ fromMs: timeMs, toMs: systemMs });
    if (agrees || isAccepted) timeMs = systemMs;
    this.#skew = { ms: systemMs - timeMs, sinceMs };
    this.#compared = { systemMs, elapsedMs, timeMs };
    if (hasChanged || Math.abs(timeMs - this.#savedMs) >= saveIntervalMs - toleranceMs) {
      this.#savedMs = timeMs;
      this.onSaveDue({ timeMs, isUnset: this.#isUnset, steps: this.#steps, lastStepBack: this.#lastStepBack });
    }
  }

  #acceptStep(step: Step): void {
    this.#isUnset = false;
    if (step.toMs < step.fromMs) this.#lastStepBack = step;
    // A step back undoes as much of the steps forward.
    this.#steps = [...this.#steps, step]
      .map(({ fromMs, toMs }) => ({ fromMs, toMs: Math.min(toMs, step.toMs) }))
      .filter(({ fromMs, toMs }) => fromMs < toMs)
      .slice(-maxSteps);
  }
}

/** On Linux only the system's uptime counts a suspend, and in some sandboxes only the process's moves. */
function stopwatch(): () => number {
  const systemStart = os.uptime();
  const processStart = process.uptime();
  return () => Math.round(1000 * Math.max(os.uptime() - systemStart, process.uptime() - processStart));
}
