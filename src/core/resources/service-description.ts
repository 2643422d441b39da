import { fromJson, type JsonObject, toJson } from "@bufbuild/protobuf";
import { invalid, permissionDenied } from "../../base/errors.js";
import {
  DiscoveryMode,
  type ServiceDescription,
  ServiceDescriptionSchema,
  ServiceHostType,
} from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../rpc/route.js";

const field = "resource.service_description";

export function descriptionOf(service: JsonObject): ServiceDescription {
  return fromJson(ServiceDescriptionSchema, service);
}

/** A service as it is stored. Its host is whoever saved it, and what comes and goes with a connection is left out. */
export function serviceRecord(
  given: ServiceDescription,
  stored: JsonObject | undefined,
  resource: { id: string; owner: string },
  caller: Caller,
): JsonObject {
  const before = stored && descriptionOf(stored);
  const hostClientId = given.hostClientId || before?.hostClientId || caller.principal;
  if (![caller.principal, before?.hostClientId].includes(hostClientId) && !caller.isOwner)
    throw permissionDenied(`${field}.host_client_id must be your own DID`);
  // Publishing a resource, or choosing who answers for it, is sharing it.
  const republished = !before || before.hostClientId !== hostClientId || before.discoverable !== given.discoverable;
  if (republished && (resource.owner !== caller.principal || caller.scopes) && !caller.isOwner)
    throw permissionDenied(`only its owner may give a resource a ${field}, or change its host or its discovery mode`);
  const hostType =
    given.hostType || before?.hostType || (given.hostAddress ? ServiceHostType.SERVER : ServiceHostType.RELAYED);
  if (hostType !== ServiceHostType.SERVER && hostType !== ServiceHostType.RELAYED)
    throw invalid(`${field}.host_type`, "must be SERVER or RELAYED");
  if (!(given.discoverable in DiscoveryMode)) throw invalid(`${field}.discoverable`, "is not a known mode");
  // Reads leave the .proto files out unless asked, so a resource that is saved back may lack them.
  const files = given.protoFile.length > 0 ? given.protoFile : (before?.protoFile ?? []);
  const protoFile = files.map((file) =>
    file.serviceName.length > 0 ? file : { ...file, serviceName: servicesIn(file.protobuf) },
  );
  return toJson(ServiceDescriptionSchema, {
    ...given,
    hostType,
    hostClientId,
    protoFile,
    hostConnectionId: "",
    hostSessionId: "",
    pingTimestamp: 0n,
    hostServiceId: given.hostServiceId || resource.id,
    serviceApi: given.serviceApi.length > 0 ? given.serviceApi : protoFile.flatMap(({ serviceName }) => serviceName),
  }) as JsonObject;
}

/** The full names of the services that a .proto file declares. */
function servicesIn(protobuf: string): string[] {
  const code = protobuf.replace(/\/\/.*|\/\*[\s\S]*?(?:\*\/|$)|"[^"\n]*"?/g, " ");
  const packageName = /\bpackage\s+([\w.]+)/.exec(code)?.[1];
  return [...code.matchAll(/\bservice\s+(\w+)\s*\{/g)].map(([, name]) => [packageName, name].filter(Boolean).join("."));
}
