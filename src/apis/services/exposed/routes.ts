import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { splitAddress } from "../../../base/address.js";
import { untilAborted } from "../../../base/async/abort.js";
import {
  Code,
  failedPrecondition,
  hasCode,
  invalid,
  messageOf,
  permissionDenied,
  quote,
  unavailable,
} from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { type ExposeServerRequest, type ServerSchema, ServiceAPI } from "../../../gen/voltmesh/v1/service_api_pb.js";
import { type Caller, type Route, serverStream, unary } from "../../../rpc/route.js";
import type { ServiceParts } from "../parts.js";
import { type Description, descriptionIn, reflect, usableMethods } from "./descriptors.js";
import { addressDialer, type ServerDialer, unixPrefix } from "./dial.js";
import type { ServiceDirectory } from "./directory.js";
import { HostedConnections } from "./hosted-dialer.js";
import type { ServerRecord } from "./records.js";
import type { ServiceRegistry } from "./registry.js";
import type { ExposedService } from "./service.js";
import { Upstream } from "./upstream.js";

/** Putting gRPC servers behind the node. */
export function exposingRoutes(parts: ServiceParts, registry: ServiceRegistry, directory: ServiceDirectory): Route[] {
  const { store, tree, policy, audit, limits } = parts;
  const hosted = new HostedConnections(limits);

  function messageFor(caller: Caller, service: ExposedService): MessageInitShape<typeof ServerSchema> {
    const { resource, record } = service;
    const address = policy.hasPrivilege(store, caller, "volt:expose") ? record.address : "";
    return { resource: resource && tree.message(resource), address, problem: service.problemOf() };
  }

  function serviceWith(id: string): ExposedService {
    const service = registry.services.get(id);
    if (!service) throw failedPrecondition("the service has been deleted");
    return service;
  }

  async function reflectAt(dialer: ServerDialer, signal: AbortSignal): Promise<Description> {
    const describe = (problem: string): ReturnType<typeof unavailable> => unavailable(`the server ${problem}`);
    const upstream = new Upstream(dialer, { apis: [], describe, async onReachable() {}, onHealthChange() {} }, limits);
    const advice = "give its methods with --proto or --protoset";
    try {
      const found = await untilAborted(signal, reflect(upstream.open, limits)).catch((error: unknown) => {
        signal.throwIfAborted();
        if (hasCode(error, Code.Unavailable) || hasCode(error, Code.FailedPrecondition)) throw error;
        throw failedPrecondition(`the server's reflection failed with ${quote(messageOf(error))}; ${advice}`);
      });
      if (!found) throw failedPrecondition(`the server has no reflection; ${advice}`);
      return found;
    } finally {
      upstream.close();
    }
  }

  return [
    unary(
      ServiceAPI.method.exposeServer,
      { access: { privilege: "volt:expose" } },
      async (request, { caller, signal }) => {
        const { place } = request;
        if (!place) throw invalid("place", "is required");
        const target = targetIn(request, caller);
        const dialer = addressDialer(target, limits);
        const reflects = request.descriptors.length === 0;
        const { methods, descriptors } = reflects
          ? await reflectAt(dialer, signal)
          : descriptionIn(request.descriptors);
        const { id } = await store.write(async (tx) => {
          policy.requirePrivilege(tx, caller, "volt:expose");
          const saved = await registry.save(tx, caller, place, { ...target, reflects, methods }, descriptors);
          audit.record(
            tx,
            "privileged",
            caller,
            `exposed the gRPC server ${quote(target.address)} as ${quote(saved.id)}`,
          );
          return saved;
        });
        const service = serviceWith(id);
        await untilAborted(signal, service.dial());
        return { server: messageFor(caller, service) };
      },
    ),

    serverStream(
      ServiceAPI.method.hostServer,
      { access: { privilege: "volt:host-service" } },
      async (request, call) => {
        const { place } = request;
        if (!place) throw invalid("place", "is required");
        const record = { address: "", reflects: true, methods: usableMethods(request.methods) };
        const { id } = await store.write((tx) => registry.save(tx, call.caller, place, record, undefined));
        policy.hold(store, call, Action.write, id, "the service");
        const service = serviceWith(id);
        const requireHosted = (): void => {
          if (service.record.address) throw failedPrecondition("the service has been exposed at an address");
        };
        requireHosted();
        call.hold(requireHosted);
        if (service.upstreams.length >= limits.maxServiceHosts)
          throw overLimit("the service has too many hosts", limits, "maxServiceHosts");
        const upstream = service.add(hosted.dialerFor(call, (connectionId) => call.post({ connectionId })));
        try {
          await untilAborted(call.signal, upstream.start());
          call.post({ server: messageFor(call.caller, service) });
          await untilAborted(call.signal, new Promise(() => {}));
        } finally {
          service.remove(upstream);
        }
      },
    ),

    hosted.route(),

    unary(ServiceAPI.method.listServers, { access: "session" }, (_, { caller }) => ({
      servers: directory.visibleTo(caller).map((service) => messageFor(caller, service)),
    })),
  ];
}

function targetIn({ address, tls }: ExposeServerRequest, caller: Caller): Pick<ServerRecord, "address" | "tls"> {
  if (address.startsWith(`${unixPrefix}/`) && !address.includes("\0")) {
    // Such a socket may be that of a container runtime, which trusts whoever can open it.
    if (!caller.isOwner) throw permissionDenied("only the node's owner may expose a Unix socket");
  } else if (!splitAddress(address)?.port || !URL.canParse(`http://${address}`))
    throw invalid("address", `must be "host:port" or "unix:/path", not ${quote(address)}`);
  if (!tls) return { address };
  const { caPem, serverName, certPem, keyPem } = tls;
  if (serverName && !(/^[\w.-]+$/.test(serverName) && URL.canParse(`http://${serverName}`)))
    throw invalid("tls.server_name", "must be a host name");
  return { address, tls: { caPem, serverName, certPem, keyPem } };
}
