import { Code, VoltError } from "../errors.js";
import type { ClientStream } from "../rpc/exchange.js";

/** The writing end of a call whose responses matter only for their errors. */
export class Sender<Out> {
  /** Settles when the node ends the call. */
  readonly ended: Promise<void>;
  #failure: unknown;

  private constructor(private readonly stream: ClientStream<unknown, Out>) {
    this.ended = this.#drain();
    this.ended.catch((error: unknown) => {
      this.#failure = error;
    });
  }

  /** Sends the first message, and waits until the node has accepted it. */
  static async start<Out>(stream: ClientStream<unknown, Out>, first: NoInfer<Out>): Promise<Sender<Out>> {
    stream.post(first);
    if (!(await stream.read())) throw endedEarly();
    return new Sender(stream);
  }

  /** Waits while the node is slow. */
  async send(message: Out): Promise<void> {
    if (this.#failure) throw this.#failure;
    this.stream.post(message);
    try {
      await this.stream.ready();
    } catch {
      // In a tunnel the reason is among the responses.
      await this.ended;
      throw endedEarly();
    }
  }

  /** Resolves when the node has dealt with all that was sent. */
  finish(): Promise<void> {
    this.stream.end();
    return this.ended;
  }

  cancel(): void {
    this.stream.cancel();
  }

  async #drain(): Promise<void> {
    while (await this.stream.read());
  }
}

function endedEarly(): VoltError {
  return new VoltError(Code.Aborted, "the node ended the call before all was sent");
}
