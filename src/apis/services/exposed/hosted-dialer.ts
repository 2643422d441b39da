import { randomUUID } from "node:crypto";
import type { Duplex } from "node:stream";
import { onAbort, untilAborted } from "../../../base/async/abort.js";
import { notFound, unavailable } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { ServiceAPI } from "../../../gen/voltmesh/v1/service_api_pb.js";
import { bidiStream, type Call, type Route } from "../../../rpc/route.js";
import { socketOver } from "../../../rpc/stream-socket.js";
import type { ServerDialer } from "./dial.js";

/** Connections to servers that have no port. The node asks for each, and its host brings it as a call. */
export class HostedConnections {
  readonly #wanted = new Map<string, { readonly host: Call; take(socket: Duplex): void }>();

  constructor(private readonly limits: Limits) {}

  dialerFor(host: Call, ask: (connectionId: string) => void): ServerDialer {
    const dial = (signal: AbortSignal): Promise<Duplex> => {
      const id = randomUUID();
      const brought = new Promise<Duplex>((take) => this.#wanted.set(id, { host, take }));
      ask(id);
      return untilAborted(signal, brought).finally(() => this.#wanted.delete(id));
    };
    return { origin: "http://localhost", windowBytes: Math.ceil(this.limits.streamWindowBytes / 4), dial };
  }

  route(): Route {
    return bidiStream(ServiceAPI.method.connectServer, { access: "session" }, async (call) => {
      const id = (await call.read())?.connectionId ?? "";
      const wanted = this.#wanted.get(id);
      if (wanted?.host.caller.principal !== call.caller.principal)
        throw notFound("connection_id: the node is not waiting for that connection");
      this.#wanted.delete(id);
      const socket = socketOver({
        read: async () => (await call.read())?.data,
        post: (data) => call.post({ data }),
        ready: () => call.ready(),
        end: () => void setImmediate(() => socket.destroy()),
        close: () => {},
      });
      socket.allowHalfOpen = false;
      const closed = new Promise((resolve) => socket.once("close", resolve));
      const cut = (): void => void socket.destroy(unavailable("the host has gone"));
      onAbort(call.signal, cut);
      // A host that has lost its right must lose the calls that it holds.
      onAbort(call.signal, onAbort(wanted.host.signal, cut));
      wanted.take(socket);
      await closed;
    });
  }
}
