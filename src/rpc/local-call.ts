import type { DescMethod } from "@bufbuild/protobuf";
import { ByteSemaphore } from "../base/async/byte-semaphore.js";
import { Queue } from "../base/async/queue.js";
import { callerGone, type VoltError } from "../base/errors.js";
import { type Limits, messageOverheadBytes } from "../base/limits.js";
import type { Dispatcher } from "./dispatcher.js";
import type { ClientStream, Credentials, Duplex } from "./exchange.js";
import { methodPath } from "./route.js";

/** One direction of a call in memory. */
class LocalChannel {
  readonly queue = new Queue<Uint8Array>();
  readonly unread: ByteSemaphore;

  constructor(limits: Limits) {
    this.unread = new ByteSemaphore(limits.maxUnsentBytes);
  }

  post(message: Uint8Array): void {
    this.unread.take(message.length + messageOverheadBytes);
    this.queue.push(message, 0);
  }

  async read(): Promise<Uint8Array | undefined> {
    const message = await this.queue.read();
    if (message) this.unread.release(message.length + messageOverheadBytes);
    return message;
  }

  fail(reason: VoltError): void {
    this.queue.fail(reason);
    this.unread.fail(reason);
  }
}

function endOf(
  incoming: LocalChannel,
  outgoing: LocalChannel,
): Duplex<Uint8Array, Uint8Array> & { readonly congested: boolean } {
  return {
    read: () => incoming.read(),
    post: (message) => outgoing.post(message),
    ready: () => outgoing.unread.ready(),
    get congested() {
      return outgoing.unread.exhausted;
    },
  };
}

/** A call from inside the node, on the same path and under the same checks as one from outside. */
export function callLocally(
  dispatcher: Dispatcher,
  method: DescMethod,
  credentials: Credentials,
  limits: Limits,
): ClientStream<Uint8Array, Uint8Array> {
  const requests = new LocalChannel(limits);
  const responses = new LocalChannel(limits);
  const stop = new AbortController();
  const abort = (reason: VoltError): void => {
    requests.fail(reason);
    responses.unread.fail(reason);
    stop.abort(reason);
  };
  const end = (error?: VoltError): void => {
    responses.queue.close(error);
    requests.unread.fail(error ?? callerGone);
  };
  const exchange = { credentials, encoding: "binary", signal: stop.signal, abort, end } as const;
  void dispatcher.serve(methodPath(method), Object.assign(endOf(requests, responses), exchange));
  return Object.assign(endOf(responses, requests), {
    end: () => requests.queue.close(),
    cancel(reason = callerGone): void {
      responses.queue.fail(reason);
      abort(callerGone);
    },
  });
}
