import { onAbort } from "../base/async/abort.js";
import { Code, unavailable, VoltError } from "../base/errors.js";
import type { Dialer } from "./dial.js";

/** The head start of each dialer over the next, as in RFC 8305. */
const staggerMs = 250;

export interface Race<T, W> {
  readonly dialers: readonly W[];
  attempt(dialer: W, signal: AbortSignal): Promise<T>;
  /** Closes what an attempt made, if it is not taken. */
  discard(made: T): void;
  /** How long to wait for something better than a standby. */
  readonly standbyWaitMs: number;
  readonly signal?: AbortSignal | undefined;
}

/** Tries dialers in order, without waiting for a slow one to fail. The first success wins, unless it is a standby. */
export function race<T extends { readonly standby?: boolean }, W extends Pick<Dialer, "name" | "timeoutMs">>({
  dialers,
  attempt,
  discard,
  standbyWaitMs,
  signal,
}: Race<T, W>): Promise<T> {
  return new Promise((resolve, reject) => {
    const waiting = [...dialers];
    const running = new Set<AbortController>();
    const errors = new Map<W, unknown>();
    let stagger: NodeJS.Timeout | undefined;
    let standbyTimer: NodeJS.Timeout | undefined;
    let fallback: T | undefined;
    let over = false;
    let stopListening: (() => void) | undefined;

    function finish(winner: T | undefined, error?: unknown): void {
      over = true;
      for (const timer of [stagger, standbyTimer]) clearTimeout(timer);
      for (const controller of running) controller.abort(error);
      stopListening?.();
      if (fallback && fallback !== winner) discard(fallback);
      if (winner) resolve(winner);
      else reject(error);
    }

    function take(made: T): void {
      if (over || (made.standby && fallback)) discard(made);
      else if (!made.standby) finish(made);
      else {
        fallback = made;
        standbyTimer = setTimeout(() => finish(made), standbyWaitMs);
      }
    }

    function next(): void {
      if (over) return;
      const dialer = waiting.shift();
      if (dialer) void run(dialer);
      else if (running.size === 0) finish(fallback, combinedError(dialers.flatMap((each) => errors.get(each) ?? [])));
    }

    async function run(dialer: W): Promise<void> {
      const controller = new AbortController();
      const silent = (): void =>
        controller.abort(unavailable(`cannot reach ${dialer.name}: no answer in ${dialer.timeoutMs} ms`));
      const deadline = setTimeout(silent, dialer.timeoutMs);
      clearTimeout(stagger);
      if (waiting.length > 0) stagger = setTimeout(next, staggerMs);
      running.add(controller);
      const made = await attempt(dialer, controller.signal).catch((error: unknown) => void errors.set(dialer, error));
      clearTimeout(deadline);
      running.delete(controller);
      if (made) take(made);
      next();
    }

    stopListening = signal && onAbort(signal, () => finish(undefined, signal.reason));
    next();
  });
}

/** Every cause, under the code of the first that says more than "unavailable". */
function combinedError(errors: readonly unknown[]): unknown {
  const coded = errors.filter((error) => error instanceof VoltError);
  if (errors.length === 1 || coded.length < errors.length)
    return errors.find((error) => !(error instanceof VoltError)) ?? errors[0];
  const code = coded.find((error) => error.code !== Code.Unavailable)?.code ?? Code.Unavailable;
  const messages = new Set(coded.map(({ message }) => message));
  return new VoltError(code, [...messages].join(". Also: ").replaceAll("?. ", "? "));
}
