import { setTimeout as sleep } from "node:timers/promises";
import { type JetStreamClient, type JetStreamManager, jetstream, jetstreamManager } from "@nats-io/jetstream";
import { failedPrecondition, invalid, VoltError } from "../../base/errors.js";
import { type Bus, natsDown } from "./bus.js";
import { ApiCode, noJetStream, refusalIn, unavailable } from "./refusals.js";

/** How long a lost connection may take to come back by way of another server, before work fails. */
const reconnectMs = 1000;
const retryMs = 100;
const minPayloadBytes = 16 * 1024;

/** Runs `work` while no other member does under that key. */
export type WithLock = <T>(key: string, work: () => Promise<T>) => Promise<T>;

/** A JetStream client that retries through leader elections and reconnections. */
export class JetStream {
  /** Whether streams are to have a max_bytes. Undefined until the other members are known. */
  limitsStreams: boolean | undefined;
  /** The locks are kept in the members' bucket, so this is set once that is open. */
  withLock!: WithLock;
  isCluster = false;
  /** While it is set, each cause of a wait is logged once. */
  loggedWaits: Set<string> | undefined = new Set();

  private constructor(
    readonly bus: Bus,
    readonly client: JetStreamClient,
    readonly manager: JetStreamManager,
    /** As the owner has set it. Only that changes a stream which exists. */
    readonly replicas: number | undefined,
  ) {}

  static async open(bus: Bus, replicas: number | undefined): Promise<JetStream> {
    const { info } = bus.nats;
    if (!info?.jetstream) throw failedPrecondition("the NATS server has no JetStream; start it with --jetstream");
    if (info.max_payload < minPayloadBytes)
      throw failedPrecondition(`NATS's max_payload is ${info.max_payload}; a pool needs ${minPayloadBytes} or more`);
    const options = { timeout: bus.limits.poolAnswerMs, checkAPI: false };
    const engine = new JetStream(
      bus,
      jetstream(bus.nats, options),
      await jetstreamManager(bus.nats, options),
      replicas,
    );
    // Only this request gets an answer in an account without JetStream. Any other failure shows again later.
    if ((await engine.manager.getAccountInfo().then(() => undefined, refusalIn)) === noJetStream) throw noJetStream;
    engine.isCluster = Boolean(info.cluster) && !(await isStandalone(bus));
    if ((replicas ?? 1) > 1 && !engine.isCluster) throw invalid("--pool-replicas", "must be 1: NATS is not a cluster");
    return engine;
  }

  get defaultReplicas(): number {
    return this.replicas ?? (this.isCluster ? 3 : 1);
  }

  /** Retries for `waitMs`, so `work` must be idempotent. With 0 it tries once. */
  async withRetry<T>(work: () => Promise<T>, waitMs = this.bus.limits.poolWaitMs): Promise<T> {
    const startMs = performance.now();
    for (let connectedMs = startMs, cause: unknown; ; await sleep(retryMs)) {
      if (this.bus.isConnected) {
        try {
          return await work();
        } catch (error) {
          const refusal = error instanceof VoltError ? error : refusalIn(error);
          if (refusal) throw refusal;
          cause = error;
          connectedMs = performance.now();
          if (connectedMs - startMs > reconnectMs) this.#logWait(error);
        }
      }
      const isLate = performance.now() - startMs >= waitMs;
      if (
        !this.bus.isConnected &&
        (isLate || this.bus.nats.isClosed() || performance.now() - connectedMs > reconnectMs)
      )
        throw natsDown;
      if (isLate) throw unavailable(cause);
    }
  }

  #logWait(error: unknown): void {
    const cause = unavailable(error).message;
    if (!this.loggedWaits || this.loggedWaits.has(cause)) return;
    this.loggedWaits.add(cause);
    this.bus.log.warn({ cause }, "waiting for JetStream");
  }
}

/**
 * A lone leaf node names a cluster too, and no request asks whether JetStream is clustered. So this asks for an election in
 * a stream that does not exist: only a lone server answers that it is no cluster.
 */
async function isStandalone({ nats, poolName, limits }: Bus): Promise<boolean> {
  const subject = `$JS.API.STREAM.LEADER.STEPDOWN.voltmesh-${poolName}-none`;
  const reply = await nats.request(subject, undefined, { timeout: limits.poolAnswerMs }).catch(() => undefined);
  return reply?.json<{ error?: { err_code: number } }>().error?.err_code === ApiCode.clusterRequired;
}
