// The open node, and the one way in which views follow it.

import { createContext } from "preact";
import { useContext, useEffect, useRef, useState } from "preact/hooks";
import { pause } from "../../base/async/abort.js";
import { Notifier } from "../../base/async/notifier.js";
import { hasCode } from "../../base/errors.js";
import { type Access, Code, PolicyDecision, VoltAPI, type VoltClient } from "../../client/browser/index.js";
import { plainMessage } from "./wording.js";

export interface Session {
  readonly client: VoltClient;
  readonly sessionId: string;
  /** It is a device of the fleet, whose HTTP port the page cannot reach. */
  readonly isDevice: boolean;
  readonly isOnline: boolean;
  /** Incremented when resources, sessions or the caller's rights may have changed. */
  readonly changes: number;
  /** The rules for the caller and its groups. It is another array only once they have changed. */
  readonly rules: readonly Access[];
  /** The session is over. */
  end(why: string): void;
}

export const SessionContext = createContext(undefined as unknown as Session);
export const useSession = (): Session => useContext(SessionContext);

export const sessionOver = "Your session has expired, or has been revoked.";
export const retryMs = 1000;

/**
 * Runs `work` while the view is mounted. It is run again after a disconnection, and after another failure once the
 * caller's rights have changed. Returns that other failure, or "". The shell reports a disconnection.
 */
export function useStream(
  work: (signal: AbortSignal, isUp: () => void) => Promise<void>,
  inputs: readonly unknown[],
): string {
  const [problem, setProblem] = useState("");
  const { end, rules } = useSession();
  const retry = useRef<() => void>(undefined);
  useEffect(() => retry.current?.(), [rules]);
  useEffect(() => {
    const stop = new AbortController();
    function run(): void {
      retry.current = undefined;
      work(stop.signal, () => setProblem("")).catch((error: unknown) => {
        if (stop.signal.aborted) return;
        if (hasCode(error, Code.Unauthenticated)) return end(sessionOver);
        if (hasCode(error, Code.Unavailable)) return void pause(retryMs, stop.signal).then(run, () => {});
        setProblem(plainMessage(error));
        retry.current = run;
      });
    }
    run();
    return () => stop.abort();
  }, [...inputs]);
  return problem;
}

export interface Loaded<T> {
  /** Undefined until the first load finishes, and after a refusal. */
  readonly value: T | undefined;
  readonly problem: string;
  reload(): void;
}

export interface Refresh {
  readonly onChange?: boolean;
  readonly everyMs?: number;
}

/** Loads a value, and anew when the inputs change. A refresh waits for the load before it, so a busy node starves no view. */
export function useLoaded<T>(
  load: (signal: AbortSignal) => Promise<T>,
  inputs: readonly unknown[],
  { onChange, everyMs }: Refresh = {},
): Loaded<T> {
  const { changes } = useSession();
  const [value, setValue] = useState<T>();
  const [round, setRound] = useState(0);
  const notifier = useRef<Notifier>(undefined);
  useEffect(() => void (onChange && notifier.current?.notify()), [changes]);
  const problem = useStream(
    async (signal, isUp) => {
      const due = new Notifier(signal);
      notifier.current = due;
      for (;;) {
        const startMs = performance.now();
        const loaded = await load(signal).catch((error: unknown) => {
          if (!signal.aborted && !hasCode(error, Code.Unavailable)) setValue(undefined);
          throw error;
        });
        signal.throwIfAborted();
        setValue(() => loaded);
        isUp();
        // A slow load is repeated less often, so that one page cannot keep the node busy.
        const timer = everyMs && setTimeout(due.notify, Math.max(everyMs, 5 * (performance.now() - startMs)));
        await due.next().finally(() => clearTimeout(timer));
      }
    },
    [...inputs, round],
  );
  return { value, problem, reload: () => (problem ? setRound(round + 1) : notifier.current?.notify()) };
}

/** Asking leaves no refusal in the audit log, as trying would. */
export async function hasRight(client: VoltClient, resourceId: string, access: string, extra = ""): Promise<boolean> {
  const { decision } = await client.service(VoltAPI).canAccessResource({ resourceId, access, extra });
  return decision === PolicyDecision.PERMIT;
}

/** So that a view offers only what the node would do. Undefined until it is known. */
export function useRight(resourceId: string, access: string, extra = ""): boolean | undefined {
  const { client, rules } = useSession();
  return useLoaded(() => hasRight(client, resourceId, access, extra), [resourceId, extra, rules]).value;
}

export function usePrivilege(name: string): boolean | undefined {
  return useRight(useSession().client.nodeId, "api-call", `volt:${name}`);
}

/** The width of an element, so that a drawing can keep its text at one size. */
export function useWidth(): [ref: { current: HTMLDivElement | null }, width: number] {
  const ref = useRef<HTMLDivElement>(null);
  const [width, setWidth] = useState(300);
  useEffect(() => {
    const observer = new ResizeObserver(([entry]) => setWidth(Math.round(entry?.contentRect.width ?? 0) || 300));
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
