import { randomBytes } from "node:crypto";
import { type NatsConnection, PermissionViolationError, RequestError } from "@nats-io/transport-node";
import type { Logger } from "pino";
import { Code, messageOf, toVoltError, unavailable, VoltError } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import type { PoolCipher } from "./pool-cipher.js";
import { forbidden } from "./refusals.js";

export const natsDown = unavailable(
  "this member of the pool has lost NATS, and serves only its own nodes until that is back",
);
/** NATS reports "no responders", which unlike a timeout proves that the member has gone. */
export const memberGone = unavailable("another member of the pool has gone; try again");
const memberTimedOut = unavailable("another member of the pool does not answer; try again");

type Answer = { readonly value: unknown } | { readonly code: Code; readonly message: string };

/** Room for a message's subject, headers and envelope. */
const overheadBytes = 4096;

export const randomId = (): string => randomBytes(12).toString("base64url");

/** One member's use of core NATS. Each subject lies under the pool's name, so that pools can share a cluster. */
export class Bus {
  /** New at each start, so nothing that an earlier process claimed is this one's. */
  readonly memberId = randomId();
  isConnected = true;
  /** Counts the connections to NATS. */
  connection = 1;
  readonly #listeners: (() => void)[] = [];
  /** The first refusal of a message or a subscription of the pool's. NATS tells only the connection of those. */
  #refusal: VoltError | undefined;

  constructor(
    readonly nats: NatsConnection,
    readonly poolName: string,
    readonly cipher: PoolCipher,
    readonly limits: Limits,
    readonly log: Logger,
  ) {
    void this.#watch();
  }

  /** How much content fits in one message. */
  get pieceBytes(): number {
    return Math.min(256 * 1024, (this.nats.info?.max_payload ?? Number.POSITIVE_INFINITY) - overheadBytes);
  }

  requireConnected(): void {
    if (!this.isConnected) throw natsDown;
  }

  /** Throws if NATS has refused any subscription so far, or refuses what members send each other. */
  async requirePermitted(): Promise<void> {
    for (const name of ["news.probe", `${this.memberId}.ping`, `${this.memberId}.pipe.probe`]) this.send(name);
    await this.nats.flush().catch(() => {});
    await new Promise(setImmediate);
    if (this.#refusal) throw this.#refusal;
  }

  subject(name: string): string {
    return `voltmesh.${this.poolName}.${name}`;
  }

  /** Calls `listener` when the connection is lost, and when it is back. */
  onConnection(listener: () => void): void {
    this.#listeners.push(listener);
  }

  /** Publishes at most once: the message may be lost. */
  send(name: string, content?: Uint8Array): void {
    if (this.isConnected && !this.nats.isClosed()) this.nats.publish(this.subject(name), content);
  }

  /** Returns a function that unsubscribes. */
  listen(name: string, listener: (content: Uint8Array, subject: string) => void): () => void {
    const subscription = this.nats.subscribe(this.subject(name), {
      callback: (error, message) => void (error || listener(message.data, message.subject)),
    });
    return () => subscription.unsubscribe();
  }

  /** Request and reply with one member. Both are JSON, and each must fit in one NATS message. */
  async ask<T>(memberId: string, topic: string, question: unknown): Promise<T> {
    this.requireConnected();
    const subject = this.subject(`${memberId}.${topic}`);
    const nonce = randomId();
    const reply = await this.nats
      .request(subject, this.cipher.sealJson([nonce, question], subject), { timeout: this.limits.poolAnswerMs })
      .catch((error: unknown) => {
        const isGone = error instanceof RequestError && error.isNoResponders();
        throw isGone ? memberGone : this.isConnected ? memberTimedOut : natsDown;
      });
    const answer = this.cipher.openJson<Answer>(reply.data, nonce);
    if ("code" in answer) throw new VoltError(answer.code, answer.message);
    return answer.value as T;
  }

  answer<Q>(topic: string, answerer: (question: Q) => unknown): void {
    const respond = async (content: Uint8Array, subject: string): Promise<Buffer> => {
      const [nonce, question] = this.cipher.openJson<[string, Q]>(content, subject);
      try {
        return this.cipher.sealJson({ value: await answerer(question) }, nonce);
      } catch (error) {
        const { code, message, cause } = toVoltError(error);
        if (cause) this.log.error({ err: cause, topic }, "another member could not be answered");
        return this.cipher.sealJson({ code, message }, nonce);
      }
    };
    this.nats.subscribe(this.subject(`${this.memberId}.${topic}`), {
      callback: (error, message) => {
        if (error) return;
        respond(message.data, message.subject)
          .then((answer) => message.respond(answer))
          .catch((cause: unknown) =>
            this.log.debug({ cause: messageOf(cause), topic }, "another member's request got no reply"),
          );
      },
    });
  }

  async close(): Promise<void> {
    this.isConnected = false;
    await this.nats.close();
  }

  #onError(error: Error): void {
    this.log.warn({ cause: error.message }, "NATS reported an error");
    if (error instanceof PermissionViolationError && error.subject.startsWith(this.subject("")))
      this.#refusal ??= forbidden(error);
    else if (/maximum subscriptions/i.test(error.message))
      this.#refusal ??= new VoltError(
        Code.ResourceExhausted,
        `NATS refused: ${error.message}; raise max_subscriptions`,
      );
  }

  async #watch(): Promise<void> {
    for await (const status of this.nats.status()) {
      if (status.type === "error") this.#onError(status.error);
      if (status.type !== "disconnect" && status.type !== "reconnect") continue;
      if (this.nats.isClosed() || this.isConnected === (status.type === "reconnect")) continue;
      this.isConnected = !this.isConnected;
      this.connection += Number(this.isConnected);
      if (this.isConnected) this.log.info({ server: status.server }, "connected to NATS again");
      else this.log.warn({ server: status.server }, "the connection to NATS was lost; will keep trying");
      for (const listener of this.#listeners) listener();
    }
  }
}
