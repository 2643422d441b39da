import type { MessageInitShape } from "@bufbuild/protobuf";
import { untilAborted } from "../base/async/abort.js";
import { Code, hasCode, unavailable, VoltError } from "../base/errors.js";
import { type Lease, LoginAPI, type LoginRequestSchema } from "../gen/voltmesh/v1/login_api_pb.js";
import { type OpenCall, serviceClient } from "../rpc/service-client.js";

export type LoginProof = NonNullable<MessageInitShape<typeof LoginRequestSchema>["proof"]>;

/** A transport whose session can be replaced. */
export interface SessionTransport {
  readonly open: OpenCall;
  useSession(id: string): void;
  close(): void;
}

/** How to log in again unattended. */
export interface Relogin {
  request(): Promise<MessageInitShape<typeof LoginRequestSchema>>;
  /** Called with the new session's id. */
  onSession?(id: string): void | Promise<void>;
}

const minWaitMs = 250;
const retryMs = 5000;
const lastMinuteMs = 60_000;
const callTimeoutMs = 30_000;
const maxWaitMs = 60 * 60 * 1000;

/** A revoked session was ended on purpose, so the client does not come back by itself. */
const hasLapsed = (error: unknown): error is VoltError =>
  hasCode(error, Code.Unauthenticated) &&
  error.message.endsWith("session invalid") &&
  !error.message.includes("revoked");

/** Refreshes a session at half its remaining life, and logs in again when that can no longer keep it. */
export class LeaseKeeper {
  #isClosed = false;
  #dueMs = 0;
  #renewal: Promise<void> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly transport: SessionTransport,
    private readonly relogin: Relogin | undefined,
  ) {}

  readonly open: OpenCall = async (method, signal, handlers) => {
    // A timer does not run while the machine sleeps.
    if (Date.now() >= this.#dueMs) await (signal ? untilAborted(signal, this.#renew()) : this.#renew());
    const call = await this.transport.open(method, signal, handlers);
    const read = (): Promise<Uint8Array | undefined> =>
      call.read().catch((error: unknown) => {
        if (!this.relogin || !hasLapsed(error)) throw error;
        this.#dueMs = 0;
        // UNAVAILABLE, so that whatever retries after a disconnection retries after this too.
        throw unavailable("the session has ended; the next call logs in again");
      });
    return {
      read,
      post: (message: Uint8Array) => call.post(message),
      ready: () => call.ready(),
      end: () => call.end(),
      cancel: (reason?: VoltError) => call.cancel(reason),
      get congested() {
        return call.congested;
      },
    };
  };

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    this.transport.close();
  }

  #renew(): Promise<void> {
    this.#renewal ??= this.#lease()
      .then(
        ({ expires, expiresInMs }) => this.#schedule(expires ? Number(expiresInMs) / 2 : maxWaitMs),
        (error: unknown) => {
          if (!hasCode(error, Code.Unauthenticated)) this.#schedule(retryMs);
          this.#dueMs = 0;
          throw error;
        },
      )
      .finally(() => {
        this.#renewal = undefined;
      });
    return this.#renewal;
  }

  async #lease(): Promise<Lease> {
    const api = serviceClient(LoginAPI, this.transport.open);
    const options = (): { signal: AbortSignal } => ({ signal: AbortSignal.timeout(callTimeoutMs) });
    const { relogin } = this;
    const current = await api.refreshSession({}, options()).then(
      ({ lease }) => lease,
      (error: unknown) => (relogin && hasLapsed(error) ? undefined : Promise.reject(error)),
    );
    const isEnding =
      !current || (current.expires > 0n && current.expiresInMs < Math.min(250 * current.ttlSeconds, lastMinuteMs));
    if (!relogin || !isEnding) return current as Lease;
    try {
      const lease = (await api.login(await relogin.request(), options())).lease as Lease;
      this.transport.useSession(lease.sessionId);
      await relogin.onSession?.(lease.sessionId);
      return lease;
    } catch (error) {
      if (current) return current;
      if (!hasCode(error, Code.Unauthenticated)) throw error;
      throw new VoltError(error.code, `the session has ended, and logging in again failed: ${error.message}`);
    }
  }

  #schedule(afterMs: number): void {
    const waitMs = Math.min(Math.max(afterMs, minWaitMs), maxWaitMs);
    this.#dueMs = Date.now() + waitMs;
    clearTimeout(this.#timer);
    if (this.#isClosed) return;
    this.#timer = setTimeout(() => this.#renew().catch(() => {}), waitMs);
    // It must not keep a program from exiting. A browser's timer is only a number.
    (this.#timer as { unref?(): void }).unref?.();
  }
}
