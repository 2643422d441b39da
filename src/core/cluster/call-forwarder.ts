import type { DescMessage, DescMethod, Message } from "@bufbuild/protobuf";
import { onAbort } from "../../base/async/abort.js";
import { Code, callerGone, toVoltError } from "../../base/errors.js";
import { decode, encode } from "../../rpc/codec.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import { type Credentials, type Exchange, messagesOf } from "../../rpc/exchange.js";
import { type AnyCall, methodPath } from "../../rpc/route.js";
import type { Journal } from "./journal.js";
import type { Pipe } from "./pipe.js";

/** A call that one member forwards to another. */
export interface ForwardedCall {
  readonly path: string;
  readonly credentials: Credentials;
  /** How far the first member has read the journal. The second must know whoever the first knows. */
  readonly sequence: number;
}

/** Forwards calls from the member that was dialled to another, which authenticates the caller again. */
export class CallForwarder {
  constructor(private readonly journal: Journal) {}

  describe(method: DescMethod, { credentials }: AnyCall): ForwardedCall {
    return { path: methodPath(method), credentials, sequence: this.journal.position.sequence };
  }

  /** Forwards a call, whose first message has been read, to its end. Returns the answer of a unary one. */
  async forward(pipe: Pipe, method: DescMethod, call: AnyCall, first: Message): Promise<Message | undefined> {
    const stopListening = onAbort(call.signal, () => pipe.close());
    pipe.post(encode(method.input, first));
    if (method.methodKind === "bidi_streaming") {
      // Or a caller who does not read would keep the call after the other member has gone.
      onAbort(pipe.signal, () => pipe.signal.reason === callerGone || call.abort(pipe.signal.reason));
      forward(call, pipe, method.input).catch(
        (error: unknown) => pipe.signal.aborted || call.abort(toVoltError(error)),
      );
    }
    try {
      for await (const bytes of messagesOf(pipe)) {
        if (method.methodKind === "unary") return decode(method.output, bytes);
        await call.send(decode(method.output, bytes));
      }
      return undefined;
    } catch (error) {
      throw call.signal.aborted ? call.signal.reason : error;
    } finally {
      stopListening();
      pipe.close();
    }
  }

  /**
   * Resolves to the handler of a forwarded call, once this member has caught up. `notify` says when the other member learns
   * of an abort: "in turn", after all that was sent, or "at once", so that a caller who does not read holds no resources.
   */
  async accept(
    { path, credentials, sequence }: ForwardedCall,
    dispatcher: Dispatcher,
    notify: "in turn" | "at once",
  ): Promise<(pipe: Pipe) => void> {
    if (this.journal.position.sequence < sequence) await this.journal.catchUp();
    return (pipe) =>
      void dispatcher.serve(path, exchangeOver(pipe, { ...credentials, crossed: true }, notify === "at once"));
  }
}

async function forward(call: AnyCall, pipe: Pipe, schema: DescMessage): Promise<void> {
  for await (const request of messagesOf(call)) {
    pipe.post(encode(schema, request));
    await pipe.ready();
  }
  pipe.end();
}

function exchangeOver(pipe: Pipe, credentials: Credentials, closesAtOnce: boolean): Exchange {
  return {
    credentials,
    encoding: "binary",
    signal: pipe.signal,
    get congested() {
      return pipe.congested;
    },
    read: () => pipe.read(),
    post: (message) => pipe.post(message),
    ready: () => pipe.ready(),
    abort: (reason) => (closesAtOnce && reason.code !== Code.Cancelled ? pipe.close(reason) : pipe.abort(reason)),
    end: (error) => pipe.end(error),
  };
}
