import { maxTimerMs } from "../limits.js";

/** Runs `listener` when the signal aborts, or at once if it already has. Returns a function that stops listening. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  if (signal.aborted) listener();
  else signal.addEventListener("abort", listener, { once: true });
  return () => signal.removeEventListener("abort", listener);
}

/** Settles as `promise` does, unless the signal aborts first. */
export function untilAborted<T>(signal: AbortSignal, promise: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const stopListening = onAbort(signal, () => reject(signal.reason));
    promise.then(resolve, reject).finally(stopListening);
  });
}

/** Settles as `work` does. If that takes too long, `giveUp` runs, and must make it fail. */
export function within<T>(timeoutMs: number, giveUp: () => void, work: Promise<T>): Promise<T> {
  const timer = setTimeout(giveUp, Math.min(timeoutMs, maxTimerMs));
  return work.finally(() => clearTimeout(timer));
}

/** Aborts when `signal` does, or after `timeoutMs`. */
export function withTimeout(signal: AbortSignal, timeoutMs: number): AbortSignal {
  const timeout = AbortSignal.timeout(timeoutMs);
  // Node.js 20 collects a timeout that has no listener, even if `any` follows it, and then it never fires.
  timeout.addEventListener("abort", () => {});
  return AbortSignal.any([signal, timeout]);
}

/** Waits, unless the signal aborts first. Unlike Node.js's own, it works in a browser. */
export function pause(ms: number, signal: AbortSignal = new AbortController().signal): Promise<void> {
  let timer: ReturnType<typeof setTimeout>;
  const over = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  return untilAborted(signal, over).finally(() => clearTimeout(timer));
}
