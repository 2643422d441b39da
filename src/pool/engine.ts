import { setTimeout as sleep } from "node:timers/promises";
import {
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  jetstream,
  jetstreamManager,
} from "@nats-io/jetstream";
import { Code, invalid, messageOf, VoltError } from "../errors.js";
import { type Bus, natsDown } from "./bus.js";

/** How long a lost connection may take to come back by way of another server, before work fails. */
const reconnectMs = 1000;
const retryMs = 100;
/** JetStream's own codes for a lack of room: in the account, on the server, and of servers for a stream. */
const fullCodes = [10002, 10005, 10023, 10027, 10028, 10047, 10077];
const noServersCode = 10005;
/** Another write is on its way to the same subject. */
const racingCode = 10164;

export function hasApiCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** Whether a conditional write failed because another came first. */
export const isConflict = (error: unknown): boolean =>
  hasApiCode(error, JetStreamApiCodes.StreamWrongLastSequence, racingCode);

/** JetStream, with the patience that an election among its servers needs. */
export class Engine {
  private constructor(
    readonly bus: Bus,
    readonly client: JetStreamClient,
    readonly manager: JetStreamManager,
    /** As the owner has set it. Only that changes a stream which exists. */
    readonly replicas: number | undefined,
  ) {}

  static async open(bus: Bus, replicas: number | undefined): Promise<Engine> {
    if (!bus.nats.info?.jetstream)
      throw new VoltError(Code.FailedPrecondition, "the NATS server has no JetStream; start it with --jetstream");
    const options = { timeout: bus.limits.poolAnswerMs, checkAPI: false };
    const engine = new Engine(bus, jetstream(bus.nats, options), await jetstreamManager(bus.nats, options), replicas);
    if ((replicas ?? 1) > 1 && !engine.isCluster) throw invalid("--pool-replicas", "must be 1: NATS is not a cluster");
    return engine;
  }

  get isCluster(): boolean {
    return Boolean(this.bus.nats.info?.cluster);
  }

  get usualReplicas(): number {
    return this.replicas ?? (this.isCluster ? 3 : 1);
  }

  /** Tries for `waitMs`, so `work` must bear being done twice. With 0 it tries once. */
  async patiently<T>(work: () => Promise<T>, waitMs = this.bus.limits.poolWaitMs): Promise<T> {
    const startMs = performance.now();
    for (let connectedMs = startMs, cause: unknown; ; await sleep(retryMs)) {
      if (this.bus.isConnected) {
        try {
          return await work();
        } catch (error) {
          if (error instanceof VoltError) throw error;
          if (isFinal(error)) throw refusal(error);
          [cause, connectedMs] = [error, performance.now()];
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

  /** Gives a stream another number of replicas. */
  async resize(stream: string, replicas: number | undefined): Promise<void> {
    if (replicas === undefined) return;
    await this.patiently(async () => {
      const { config } = await this.manager.streams.info(stream);
      if (config.num_replicas !== replicas) await this.manager.streams.update(stream, { num_replicas: replicas });
    });
  }
}

/** A server that has just started or lost its leader says many things that pass. */
function isFinal(error: unknown): error is JetStreamApiError {
  if (!(error instanceof JetStreamApiError) || error.code === noServersCode) return false;
  return fullCodes.includes(error.code) || error.status === 400 || error.status === 403;
}

function unavailable(cause: unknown): VoltError {
  return new VoltError(
    Code.Unavailable,
    hasApiCode(cause, noServersCode)
      ? "too few NATS servers are up and have room for so many replicas; add some, or lower `wire set --replicas` or --pool-replicas"
      : `the pool's JetStream does not answer (${messageOf(cause)}); most of its servers must be up`,
  );
}

function refusal({ code, message }: JetStreamApiError): VoltError {
  const kind = fullCodes.includes(code) ? Code.ResourceExhausted : Code.FailedPrecondition;
  return new VoltError(kind, `the pool's JetStream refused: ${message}`);
}
