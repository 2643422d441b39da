import { createRequire } from "node:module";
import type { Duplex } from "node:stream";
import { type Server, ServerCredentials } from "@grpc/grpc-js";
import { invalid, messageOf, quote, unavailable, type VoltError } from "../../base/errors.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { ServiceAPI } from "../../gen/voltmesh/v1/service_api_pb.js";
import type { MethodShape } from "../../rpc/opaque-method.js";
import { type ServiceClient, serviceClient } from "../../rpc/service-client.js";
import { socketOver } from "../../rpc/stream-socket.js";
import type { ClientConfig } from "../config.js";
import { Resources } from "../resources.js";
import { RetryPolicy } from "../retry-policy.js";
import { Router, type RouterOptions } from "../routing/router.js";

export interface HostOptions extends Omit<RouterOptions, "group" | "service"> {
  /** Called with the error each time that the node has been lost, before trying again. */
  readonly onRetry?: ((error: VoltError) => void) | undefined;
}

/** A server that a node passes calls to. */
export interface HostedServer {
  /** Of its resource, which stays when the host has gone, with its shares. */
  readonly id: string;
  /** Resolves after `close`. Rejects if the node ends the hosting, as after a revocation or a deletion. */
  readonly closed: Promise<void>;
  /** Cuts off the calls that it holds. The server itself is left running. */
  close(): void;
}

/**
 * Offers a grpc-js server at a path of a node's tree, with no port. Add its services first. It resolves once the node
 * passes calls on, and from then on reconnects by itself.
 */
export async function hostServer(
  config: ClientConfig | string,
  path: string,
  server: Server,
  options: HostOptions = {},
): Promise<HostedServer> {
  const methods = methodsOf(server);
  const router = await Router.open(config, options);
  const injector = server.createConnectionInjector(plainCredentialsFor(server));
  const api = serviceClient(ServiceAPI, router.open);
  const closing = new AbortController();
  const { signal } = closing;
  let isStarted = false;

  async function host(onReady: (id: string) => void): Promise<never> {
    const { volt, credential, home_id = credential?.identity_did ?? "" } = router.target;
    const folder = path.slice(0, path.lastIndexOf("/") + 1);
    const resources = new Resources(serviceClient(VoltAPI, router.open), volt.id, home_id);
    const place = { parentId: await resources.folderId(folder), name: path.slice(folder.length) };
    const retryPolicy = new RetryPolicy({ retryMs: Number.POSITIVE_INFINITY, onRetry: options.onRetry, signal });
    for (;;) {
      try {
        for await (const { connectionId, server: saved } of api.hostServer(
          { place, methods: [...methods] },
          { signal },
        )) {
          // If that fails, the node asks again.
          if (connectionId) connectionTo(api, connectionId).then(injector.injectConnection, () => {});
          if (!saved) continue;
          isStarted = true;
          retryPolicy.progressed();
          onReady(saved.resource?.id ?? "");
        }
        throw unavailable("the node ended the call");
      } catch (error) {
        if (!isStarted) throw error;
        await retryPolicy.after(error);
      }
    }
  }

  return new Promise((resolve, reject) => {
    const closed: Promise<void> = host((id) => resolve({ id, closed, close: () => closing.abort() }))
      .catch((error: unknown) => {
        if (!isStarted) reject(error);
        else if (!signal.aborted) throw error;
      })
      .finally(() => {
        injector.destroy();
        router.close();
      });
    closed.catch((error: unknown) => process.emitWarning(`${quote(path)} is no longer hosted: ${messageOf(error)}`));
  });
}

async function connectionTo(api: ServiceClient<typeof ServiceAPI>, connectionId: string): Promise<Duplex> {
  const stream = await api.connectServer();
  stream.post({ connectionId });
  const socket = socketOver({
    read: async () => (await stream.read())?.data,
    post: (data) => stream.post({ data }),
    ready: () => stream.ready(),
    end: () => stream.end(),
    close: () => stream.cancel(),
  });
  socket.allowHalfOpen = false;
  return socket;
}

/** grpc-js has no public way to list them. */
function methodsOf(server: Server): MethodShape[] {
  const { handlers } = server as unknown as { handlers?: Map<string, { type: string }> };
  if (!(handlers instanceof Map)) throw invalid("the server", "must be a Server of @grpc/grpc-js");
  return [...handlers].map(([path, { type }]) => ({
    path,
    clientStreaming: type === "clientStream" || type === "bidi",
    serverStreaming: type === "serverStream" || type === "bidi",
  }));
}

/** A server takes credentials only from its own copy of grpc-js, and a program may have another than this package. */
function plainCredentialsFor(server: Server): ServerCredentials {
  const copies = Object.entries(createRequire(import.meta.url).cache)
    .filter(([file]) => /grpc-js.build.src.index\.js$/.test(file))
    .map(([, module]) => module?.exports as { Server: typeof Server; ServerCredentials: typeof ServerCredentials });
  return (
    copies.find((copy) => server instanceof copy.Server)?.ServerCredentials ?? ServerCredentials
  ).createInsecure();
}
