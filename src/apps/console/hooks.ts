import { createContext } from "preact";
import { useCallback, useContext, useEffect, useRef, useState } from "preact/hooks";
import { pause } from "../../base/async/abort.js";
import { hasCode, messageOf } from "../../base/errors.js";
import { Code, PolicyDecision, VoltAPI, type VoltClient } from "../../client/browser/index.js";

export interface Session {
  readonly client: VoltClient;
  readonly sessionId: string;
  /** Incremented when the node reports a change to resources or sessions. */
  readonly changes: number;
  /** The session is over. */
  end(why: string): void;
}

export const SessionContext = createContext(undefined as unknown as Session);
export const useSession = (): Session => useContext(SessionContext);

const retryMs = 1500;

/** Runs `work` while the view is mounted, and again after a disconnection. Returns its current error, or "". */
export function useStream(
  work: (signal: AbortSignal, isUp: () => void) => Promise<void>,
  inputs: readonly unknown[],
): string {
  const [problem, setProblem] = useState("");
  const { end } = useSession();
  useEffect(() => {
    const stop = new AbortController();
    const run = (): Promise<void> =>
      work(stop.signal, () => setProblem("")).catch(async (error: unknown) => {
        if (stop.signal.aborted) return;
        if (hasCode(error, Code.Unauthenticated)) return end("Your session has expired, or has been revoked.");
        setProblem(messageOf(error));
        if (hasCode(error, Code.Unavailable)) await pause(retryMs, stop.signal).then(run, () => {});
      });
    void run();
    return () => stop.abort();
  }, [...inputs]);
  return problem;
}

export interface Loaded<T> {
  /** Undefined until the first load finishes. */
  readonly value: T | undefined;
  readonly problem: string;
  reload(): void;
}

/** Loads a value, and again when the inputs change. With `everyMs` it also polls. */
export function useLoaded<T>(
  load: (signal: AbortSignal) => Promise<T>,
  inputs: readonly unknown[],
  everyMs?: number,
): Loaded<T> {
  const [value, setValue] = useState<T>();
  const [round, setRound] = useState(0);
  const problem = useStream(
    async (signal, isUp) => {
      do {
        const loaded = await load(signal);
        signal.throwIfAborted();
        setValue(() => loaded);
        isUp();
        if (everyMs) await pause(everyMs, signal);
      } while (everyMs);
    },
    [...inputs, round],
  );
  return { value, problem, reload: useCallback(() => setRound((last) => last + 1), []) };
}

/** Whether the session has a right, so that a view does not offer what the node would refuse. False until that is known. */
export function useRight(resourceId: string, access: string, extra = ""): boolean {
  const api = useSession().client.service(VoltAPI);
  const ask = async (signal: AbortSignal): Promise<boolean> =>
    (await api.canAccessResource({ resourceId, access, extra }, { signal })).decision === PolicyDecision.PERMIT;
  return useLoaded(ask, [resourceId]).value ?? false;
}

/** Runs what a person has asked for, and keeps its error to be shown. */
export function useAction(): {
  run(work: () => Promise<unknown>): Promise<void>;
  readonly busy: boolean;
  readonly problem: string;
} {
  const [running, setRunning] = useState(0);
  const [problem, setProblem] = useState("");
  async function run(work: () => Promise<unknown>): Promise<void> {
    setRunning((count) => count + 1);
    setProblem("");
    await work().catch((error: unknown) => setProblem(messageOf(error)));
    setRunning((count) => count - 1);
  }
  return { run, busy: running > 0, problem };
}

/** The width of an element, so that a drawing can keep its text at one size. */
export function useWidth(): [ref: { current: HTMLDivElement | null }, width: number] {
  const ref = useRef<HTMLDivElement>(null);
  const [width, setWidth] = useState(600);
  useEffect(() => {
    const observer = new ResizeObserver(([entry]) => setWidth(Math.round(entry?.contentRect.width ?? 0) || 600));
    if (ref.current) observer.observe(ref.current);
    return () => observer.disconnect();
  }, []);
  return [ref, width];
}

/** Runs `work` once, `ms` after the first of a burst of calls. */
export function throttled(ms: number, work: () => void): () => void {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    setTimeout(() => {
      isDue = false;
      work();
    }, ms);
  };
}
