import { Code, VoltError } from "../base/errors.js";
import type { ClientStream } from "../rpc/exchange.js";

/** The writing end of a call whose responses matter only for their errors, and for what the latest says. */
export class Sender<Out, In = unknown> {
  /** Settles when the node ends the call. */
  readonly ended: Promise<void>;
  #failure: unknown;

  private constructor(
    private readonly stream: ClientStream<In, Out>,
    public latest: In,
  ) {
    this.ended = this.#drain();
    this.ended.catch((error: unknown) => {
      this.#failure = error;
    });
  }

  /** Sends the first message, and waits until the node has accepted it. */
  static async start<Out, In>(stream: ClientStream<In, Out>, first: NoInfer<Out>): Promise<Sender<Out, In>> {
    stream.post(first);
    const answer = await stream.read();
    if (!answer) throw endedEarly();
    return new Sender(stream, answer);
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
    for (let answer = await this.stream.read(); answer; answer = await this.stream.read()) this.latest = answer;
  }
}

function endedEarly(): VoltError {
  return new VoltError(Code.Aborted, "the node ended the call before all was sent");
}
