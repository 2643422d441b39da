import { Code, unavailable, VoltError } from "../../base/errors.js";
import { type Bus, memberGone, natsDown, randomId } from "./bus.js";
import type { PoolMembers } from "./members.js";
import { Pipe } from "./pipe.js";

/** Refuses a pipe by throwing, or returns what is to serve it. */
export type Acceptor<T> = (purpose: T) => ((pipe: Pipe) => void) | Promise<(pipe: Pipe) => void>;

interface OpenRequest {
  readonly id: string;
  readonly from: string;
  readonly kind: string;
  readonly purpose: unknown;
}

interface End {
  readonly pipe: Pipe;
  readonly peerId: string;
  /** Until the opener's first frame. Only a member can seal one, so a replayed request starts nothing. */
  serve: ((pipe: Pipe) => void) | undefined;
}

const silent = unavailable("the link between two members of the pool fell silent; try again");
const stopping = unavailable("a member of the pool is stopping; try again");
/** A pipe fails after this many ticks with no frame. A live one has one in every two. */
const ticksOfSilence = 6;

/** This member's ends of all pipes. */
export class Pipes {
  readonly #ends = new Map<string, End>();
  readonly #acceptors = new Map<string, Acceptor<never>>();
  readonly #timer: NodeJS.Timeout;

  constructor(
    private readonly bus: Bus,
    private readonly members: PoolMembers,
  ) {
    bus.answer<OpenRequest>("open", (request) => this.#accept(request));
    bus.listen(`${bus.memberId}.pipe.*`, (frame, subject) =>
      this.#receive(subject.slice(subject.lastIndexOf(".") + 1), frame),
    );
    members.onChange(() => {
      for (const { pipe, peerId } of this.#ends.values())
        if (!members.isLive(peerId)) pipe.close(bus.isConnected ? memberGone : natsDown);
    });
    this.#timer = setInterval(() => this.#tick(), bus.limits.poolSilenceMs / ticksOfSilence);
  }

  get size(): number {
    return this.#ends.size;
  }

  accept<T>(kind: string, acceptor: Acceptor<T>): void {
    this.#acceptors.set(kind, acceptor);
  }

  /** Undefined if the member has gone. The opener must close the pipe. */
  async open(peerId: string, kind: string, purpose: unknown): Promise<Pipe | undefined> {
    const id = randomId();
    try {
      const salt = await this.bus.ask<string>(peerId, "open", { id, from: this.bus.memberId, kind, purpose });
      const pipe = this.#add(id, peerId, salt, undefined);
      pipe.tick();
      return pipe;
    } catch (error) {
      if (error !== memberGone) throw error;
      this.members.lose(peerId);
      return undefined;
    }
  }

  close(): void {
    clearInterval(this.#timer);
    this.#acceptors.clear();
    for (const { pipe } of this.#ends.values()) pipe.close(stopping);
  }

  async #accept({ id, from, kind, purpose }: OpenRequest): Promise<string> {
    const serve = await this.#acceptors.get(kind)?.(purpose as never);
    if (!serve || !this.#acceptors.has(kind)) throw stopping;
    if (this.#ends.has(id)) throw new VoltError(Code.AlreadyExists, "that pipe is open");
    const salt = randomId();
    this.#add(id, from, salt, serve);
    return salt;
  }

  #add(id: string, peerId: string, salt: string, serve: End["serve"]): Pipe {
    const { bus } = this;
    const transport = {
      key: bus.cipher.keyFor(id + salt),
      isOpener: !serve,
      pieceBytes: bus.pieceBytes,
      send: (frame: Uint8Array) => bus.send(`${peerId}.pipe.${id}`, frame),
      onClose: () => void this.#ends.delete(id),
    };
    const pipe = new Pipe(transport, bus.limits);
    this.#ends.set(id, { pipe, peerId, serve });
    return pipe;
  }

  #receive(id: string, frame: Uint8Array): void {
    const end = this.#ends.get(id);
    if (!end?.pipe.receive(frame)) return;
    const { serve } = end;
    end.serve = undefined;
    serve?.(end.pipe);
  }

  #tick(): void {
    for (const { pipe } of this.#ends.values()) if (pipe.tick() >= ticksOfSilence) pipe.close(silent);
  }
}
