import { create } from "@bufbuild/protobuf";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, invalid, permissionDenied } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { checkSearchValues, search } from "../../core/resources/search.js";
import { descriptionOf } from "../../core/resources/service-description.js";
import { patternTerm } from "../../core/resources/terms.js";
import type { Transaction } from "../../core/store/transaction.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { OnlineStatus, type Resource, ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import type { ServiceDirectory } from "./exposed/directory.js";
import { isRelayed, type ServiceHosts } from "./hosts.js";
import type { ServiceParts } from "./parts.js";
import { mayUse } from "./visibility.js";

/** Registering and finding services. */
export function serviceRoutes(
  { store, tree, policy, editor, connections, pager, limits }: ServiceParts,
  hosts: ServiceHosts,
  directory: ServiceDirectory,
): Route[] {
  /** With no id it is the caller's service of that name, so that a host that restarts does not make another. */
  async function save(tx: Transaction, caller: Caller, service: Resource): Promise<ResourceRecord> {
    const namesakes = service.id ? [] : await collect(tree.children(tx, caller.identityId, service.name));
    const existing = service.id
      ? tree.find(tx, service.id)
      : namesakes.find((record) => record.service?.hostClientId === caller.principal);
    if (!service.serviceDescription && !existing?.service) throw invalid("service.service_description", "is required");
    // The version is dropped: a host passes back what an earlier call returned, and nobody else changes its service meanwhile.
    const resource = create(ResourceSchema, {
      ...service,
      id: existing?.id ?? service.id,
      version: 0n,
      serviceDescription: service.serviceDescription ?? (existing?.service && descriptionOf(existing.service)),
    });
    const record = await editor.save(
      tx,
      caller,
      { resource, create: !existing, createInParentId: "", purgeAttributes: false },
      { kinds: [Kind.service] },
    );
    if (record.service?.hostClientId !== caller.principal && service.onlineStatus !== OnlineStatus.OFFLINE)
      throw permissionDenied("only its host, service_description.host_client_id, can bring a service online");
    return record;
  }

  function connectionFor(record: ResourceRecord, caller: Caller, wantedId: string | undefined): ConnectedClient {
    const relayed = isRelayed(record);
    if (!relayed && !record.service?.hostAddress)
      throw invalid("service.service_description.host_address", "is required for a SERVER to come online");
    const usable = connections.of(caller.principal).filter(({ hello }) => hello.acceptInvocation || !relayed);
    const connection =
      usable.find(({ id }) => id === wantedId) ??
      usable.find(({ call }) => call.caller?.sessionId === caller.sessionId);
    if (connection) return connection;
    throw failedPrecondition(
      `a service is online only on a Connect stream; open one first${relayed ? ", with hello.accept_invocation" : ""}`,
    );
  }

  return [
    unary(VoltAPI.method.setServiceStatus, { access: "session" }, async ({ service }, { caller }) => {
      if (!service) throw invalid("service", "is required");
      const { record, connection } = await store.write(async (tx) => {
        const record = await save(tx, caller, service);
        const online = service.onlineStatus !== OnlineStatus.OFFLINE;
        return {
          record,
          connection: online ? connectionFor(record, caller, service.serviceDescription?.hostConnectionId) : undefined,
        };
      });
      hosts.set(record, connection);
      return { resource: tree.message(record, true) };
    }),

    unary(
      VoltAPI.method.discoverServices,
      { access: "session" },
      async ({ serviceApi, includeOffline, includeProtobuf }, { caller }) => {
        checkSearchValues([serviceApi], limits);
        const term = serviceApi.length > 0 ? patternTerm("serviceApi", serviceApi) : patternTerm("host", ["*"]);
        const { records } = await pager.page(
          { pageSize: 0, pageToken: "", scope: "", limit: 0 },
          () => search(store, tree, [term]),
          (record) => (includeOffline || hosts.hostOf(record) !== undefined) && mayUse(store, policy, caller, record),
        );
        const exposed = directory.visibleTo(caller, serviceApi).filter((each) => includeOffline || !each.problemOf());
        const all = [...records, ...exposed.flatMap(({ resource }) => resource ?? [])];
        return { resource: all.map((record) => tree.message(record, includeProtobuf)) };
      },
    ),
  ];
}
