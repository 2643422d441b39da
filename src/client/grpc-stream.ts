import { type ClientDuplexStream, type StatusObject, status } from "@grpc/grpc-js";
import { Code, VoltError } from "../errors.js";
import { defaultLimits } from "../limits.js";
import { Budget } from "../rpc/budget.js";
import { asBuffer } from "../rpc/codec.js";
import type { ClientStream } from "../rpc/exchange.js";
import { Queue } from "../rpc/queue.js";

const messageOverheadBytes = 64;
const maxUnreadBytes = 1024 * 1024;
const callEnded = new VoltError(Code.Cancelled, "the call has ended");

/** One gRPC call, as encoded messages with back-pressure both ways. */
export class GrpcStream implements ClientStream<Uint8Array, Uint8Array> {
  readonly #inbox = new Queue<Uint8Array>();
  readonly #unsent = new Budget(defaultLimits.maxUnsentBytes);
  #writable = true;

  constructor(
    private readonly call: ClientDuplexStream<Buffer, Buffer>,
    explain: (status: StatusObject) => VoltError,
  ) {
    let failure: VoltError | undefined;
    call.on("data", (message: Buffer) => {
      this.#inbox.push(message, message.length + messageOverheadBytes);
      if (this.#inbox.bytes > maxUnreadBytes) call.pause();
    });
    // "status" brings the same news, and "end" follows once the last message has been taken.
    call.on("error", () => {});
    call.on("status", (result: StatusObject) => {
      failure = result.code === status.OK ? undefined : explain(result);
      this.#writable = false;
      this.#unsent.fail(failure ?? callEnded);
    });
    call.on("end", () => this.#inbox.close(failure));
  }

  get congested(): boolean {
    return this.#unsent.exhausted;
  }

  read(): Promise<Uint8Array | undefined> {
    if (this.#inbox.bytes <= maxUnreadBytes) this.call.resume();
    return this.#inbox.read();
  }

  post(message: Uint8Array): void {
    if (!this.#writable) return;
    const bytes = message.length + messageOverheadBytes;
    this.#unsent.take(bytes);
    this.call.write(asBuffer(message), () => this.#unsent.release(bytes));
  }

  ready(): Promise<void> {
    return this.#unsent.ready();
  }

  end(): void {
    if (this.#writable) this.call.end();
    this.#writable = false;
  }

  cancel(reason = callEnded): void {
    this.#writable = false;
    this.#unsent.fail(reason);
    if (!this.#inbox.closed) this.#inbox.fail(reason);
    this.call.cancel();
  }
}
